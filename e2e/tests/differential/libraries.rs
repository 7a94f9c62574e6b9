//! The libraries of functions that episodes load.

/// Two have the same name, and `rival` has a function of theirs.
pub const LIBRARIES: &[&str] = &[
    "#!lua name=shop
    local function put(keys, values) return redis.call('APPEND', keys[1], values[1]) end
    redis.register_function('put', put)
    redis.register_function{
        function_name = 'look', description = 'Reads a key', flags = {'allow-stale', 'no-writes'},
        callback = function(keys) return redis.pcall('GET', keys[1]) end,
    }",
    "#!LUA NAME=shop
    local calls = {'SET', 'STRLEN'}
    redis.register_function('Put', function(keys, values) return redis.call(calls[1], keys[1], values[1]) end)
    redis.register_function('look', function(keys) redis.setresp(3) return redis.call(calls[2], keys[1]) end)",
    "#!lua name=tools
    redis.log(redis.LOG_DEBUG, 'loading')
    redis.register_function('words', function(keys, values) return {keys, cjson.encode(values), #keys} end)
    redis.register_function('fail', function(keys, values)
        if #values == 1 then error('on purpose') end
        return KEYS[1]
    end)
    redis.register_function{
        function_name = 'sneak', flags = {'no-writes'},
        callback = function(keys) return redis.call('DEL', keys[1]) end,
    }",
    "#!lua name=rival\nredis.register_function('words', function() return redis.status_reply('mine') end)",
];

pub const BAD_LIBRARIES: &[&str] = &[
    "return 1",
    "#!lua name=bad",
    "#!lua\n",
    "#!js name=bad\n",
    "#!lua name=b-d\n",
    "#!lua name=bad flags=no-writes\n",
    "#!lua name=bad name=worse\n",
    "#!lua name=bad\nreturn 1",
    "#!lua name=bad\nreturn (",
    "#!lua name=bad\nredis.call('PING')",
    "#!lua name=bad\nlocal pi = math.pi",
    "#!lua name=bad\nglobal = 1",
    "#!lua name=bad\nredis.register_function()",
    "#!lua name=bad\nredis.register_function('f')",
    "#!lua name=bad\nredis.register_function('f', 1)",
    "#!lua name=bad\nredis.register_function('f-', function() end)",
    "#!lua name=bad\nfor _ = 1, 2 do redis.register_function('f', function() end) end",
    "#!lua name=bad\nredis.register_function{function_name = 'f'}",
    "#!lua name=bad\nredis.register_function{callback = function() end}",
    "#!lua name=bad\nredis.register_function{flags = {'fast'}}",
    "#!lua name=bad\nredis.register_function{colour = 1}",
];
