//! Scripts for two keys, a value and an integer.
//!
//! Counters come back as text, since Redis leaves it to the processor what a number beyond 2^63 becomes.

pub const SCRIPTS: &[&str] = &[
    "return redis.call('GET', KEYS[1])",
    "local n = redis.pcall('INCRBY', KEYS[1], ARGV[2])\n\
     return {type(n) == 'number' and cjson.encode(n) or n, redis.call('SET', KEYS[2], ARGV[1])}",
    "redis.call('SET', 'c', ARGV[1])\nredis.call('INCR', KEYS[1])\nreturn redis.call('HGETALL', KEYS[2])",
    "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end",
    "return cjson.encode({pcall(redis.call, 'HINCRBY', KEYS[2], 'n', ARGV[2])})",
    "return {redis.call('MGET', KEYS[1], KEYS[2]), redis.call('TYPE', KEYS[1]).ok, redis.call('PING')}",
    "local keys = redis.call('KEYS', 'h*') table.sort(keys) return {keys, redis.call('DBSIZE')}",
    "redis.call('SET', 'b', 1 / 3) redis.call('SET', 'd', 1e17) return redis.call('MGET', 'b', 'd')",
    "return {1, 2.9, -2.9, 'x', true, false, {ok = 'fine'}, {err = 'WRONG thing'}, {{}}, nil, 3}",
    "return redis.status_reply('all\\r\\nwell')",
    "return {redis.error_reply('plain'), redis.error_reply('CODE and text'), redis.error_reply('-X y')}",
    "return redis.sha1hex(ARGV[1])",
    "return",
    "error('boom')",
    "error({err = 'MINE own words'})",
    "local x = nil\nreturn x.y",
    "return undefined",
    "leak = 1",
    "return (",
    "return redis.call('NOSUCH')",
    "return redis.call('GET')",
    "return redis.pcall('MULTI')",
    "return redis.pcall()",
    "return redis.pcall('GET', {})",
    "return {xpcall(function() error('inner', 0) end, function(cause) return cause .. '!' end)}",
    "return {table.foreachi({5, 6}, function(i, v) if i == 2 then return v end end), table.foreach({}, error)}",
    "return {unpack({1, 2, 3}, 2)}",
    "local t = {3, 1} table.insert(t, 2) table.insert(t, 1, 9) table.sort(t, function(a, b) return a > b end) return t",
    "return string.format('%5.2f %s %q', 1.005, ('ab'):rep(2), ARGV[1])",
    "return cjson.encode({ARGV[1], 1.5, 1e15, 1 / 3, true, cjson.null, {}, {a = {1, nil, 3}}, '/\\127\\255'})",
    "return {cjson.encode({[5] = 1}), cjson.encode({[0] = 1}), (pcall(cjson.encode, {[99] = 1}))}",
    "local t = cjson.decode('{\"a\": [1, null, \"\\\\u00e9\\\\n\", 2.5e1]}') return {t.a, t.a[2] == cjson.null}",
    "return cjson.encode(cjson.decode('[{\"k\": -0.5}, [], \"\"]'))",
    "return (pcall(cjson.decode, '{'))",
    "#!lua flags=no-writes\nreturn redis.call('DEL', KEYS[1])",
    "#!lua\nreturn redis.call('EXISTS', KEYS[1])",
    "#!lua flags=what\nreturn 1",
];

/// The parts of the random patterns for [`MATCHING`].
pub const PATTERN_PARTS: &str =
    "a a b . %a %d %W %s [a-c] [^a] []] [%d%-] * + - ? (a(b?)) () (.) (%a+) ^ $ %1 %b() %f[%w] %. % [";
/// Takes a text, a pattern, a replacement and a number.
pub const MATCHING: &str = "
    local text, pattern, results = ARGV[1], ARGV[2], {}
    local function each() local all = {} for a, b in text:gmatch(pattern) do all[#all + 1] = {a, b} end return all end
    local function show(ok, ...) results[#results + 1] = ok and {...} or 'refused' end
    show(pcall(string.find, text, pattern, tonumber(ARGV[4])))
    show(pcall(string.find, text, pattern, 1, true))
    show(pcall(string.match, text, pattern, tonumber(ARGV[4])))
    show(pcall(string.gsub, text, pattern, ARGV[3], tonumber(ARGV[4])))
    show(pcall(string.gsub, text, pattern, function(a, b) return b end))
    show(pcall(string.gsub, text, pattern, {a = 'A', b = false}))
    show(pcall(each))
    return results";

/// Runs its arguments as one command.
pub const FORWARDING: [&str; 2] =
    ["return redis.pcall(unpack(ARGV))", "redis.setresp(3) return redis.pcall(unpack(ARGV))"];
/// Takes a command that lists a key's members, one that removes some, and how many to keep.
pub const SHRINKING: &str = "
    local members, kept = redis.call(ARGV[1], KEYS[1]), tonumber(ARGV[3])
    table.sort(members)
    for first = kept + 1, #members, 100 do
        redis.call(ARGV[2], KEYS[1], unpack(members, first, math.min(first + 99, #members)))
    end
    return #members";
/// Adds an entry to a stream for each of its arguments, which are ids.
pub const APPENDING: &str = "
    for place, id in ipairs(ARGV) do redis.call('XADD', KEYS[1], id, 'job', place, 'note', ('n'):rep(place % 9)) end
    return redis.call('XLEN', KEYS[1])";
