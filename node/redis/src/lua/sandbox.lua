-- Builds what a script can see, and tells after each run whether the script has changed any of it.
-- luacheck: std lua51, globals redis, read globals bit cjson cmsgpack gcinfo struct

-- `environment` is the scripts' table of globals, which stays empty. `note_line` notes the line of an error.
local natives, control = ...
local environment, note_line = natives.environment, natives.note_line

-- The collector's settings cannot be read back, so any use of it but counting is taken for a change.
local has_used_collector = false

local function noted_collectgarbage(...)
  has_used_collector = has_used_collector or (...) ~= "count"
  return collectgarbage(...)
end

-- A script can change only the tables that it has reached. Most reach few, so these are noted as it asks for them.
local libraries = {
  string = string, table = table, math = math, coroutine = control.coroutine,
  bit = bit, cjson = cjson, cmsgpack = cmsgpack, struct = struct,
}
local of_strings, reached = getmetatable(""), {}

local function noted_getmetatable(...)
  local metatable = getmetatable(...)
  if rawequal(metatable, of_strings) then reached[of_strings], reached[string] = true, true end
  return metatable
end

local visible = {
  _G = environment, _VERSION = _VERSION, redis = redis,
  pcall = control.pcall, xpcall = control.xpcall, load = control.load, loadstring = control.loadstring,
  assert = assert, error = error, select = select, type = type, tonumber = tonumber, tostring = tostring,
  ipairs = ipairs, pairs = pairs, next = next, getmetatable = noted_getmetatable, setmetatable = setmetatable,
  rawequal = rawequal, rawset = rawset, unpack = unpack, collectgarbage = noted_collectgarbage, gcinfo = gcinfo,
}

-- A script asks whether a global exists with `rawget(_G, name)`.
function visible.rawget(...)
  local value, holder, name = rawget(...), ...
  if value ~= nil or not rawequal(holder, environment) then return value end
  return libraries[name] and visible[name] or rawget(visible, name)
end

local function refuse_global(name)
  error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 3)
end

setmetatable(visible, {
  __index = function(_, name)
    local library = libraries[name]
    if library then
      reached[library] = true
      return library
    end
    refuse_global(name)
  end,
})
local of_environment = {
  __index = visible,
  __newindex = function() error("Attempt to modify a readonly table", 2) end,
  __metatable = false,
}
setmetatable(environment, of_environment)

-- A script finds its keys and arguments in globals, and a function of a library gets them as parameters.
local function run(main, call, protected_call, is_allowed, keys, arguments, is_function)
  redis.call, redis.pcall, redis.acl_check_cmd = call, protected_call, is_allowed
  if is_function then return xpcall(function() return main(keys, arguments) end, note_line) end
  visible.KEYS, visible.ARGV = keys, arguments
  return xpcall(main, note_line)
end

-- Runs a library's own code, which registers its functions. As in Redis, that code sees only a part of `redis`.
local closed = {__index = function(_, name) refuse_global(name) end, __metatable = false}
local for_libraries = {
  "log", "LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING", "REDIS_VERSION", "REDIS_VERSION_NUM",
}
local function open_library(main, register)
  local part = {register_function = register}
  for _, name in ipairs(for_libraries) do part[name] = redis[name] end
  of_environment.__index = setmetatable({redis = setmetatable(part, closed)}, closed)
  local has_ended, cause = xpcall(main, note_line)
  of_environment.__index = visible
  return has_ended, cause
end

-- Every table that a script can reach and that outlives it, each with its first state.
local first_states = {}
local function note_first_state(shared)
  local entries, count = {}, 0
  for key, value in next, shared do entries[key], count = value, count + 1 end
  first_states[shared] = {entries = entries, count = count, metatable = getmetatable(shared)}
end
for _, shared in ipairs({environment, redis, of_strings}) do note_first_state(shared) end
for _, library in pairs(libraries) do note_first_state(library) end

-- Takes away what one run was given, and says whether all else is as it was at first.
local function tidy()
  rawset(redis, "call", nil)
  rawset(redis, "pcall", nil)
  rawset(redis, "acl_check_cmd", nil)
  visible.KEYS, visible.ARGV = nil, nil
  reached[environment], reached[redis] = true, true
  -- These come first, so that no __eq of a script's can take part in a comparison below.
  for shared in next, reached do
    if getmetatable(shared) ~= first_states[shared].metatable then return false end
  end
  for shared in next, reached do
    local first = first_states[shared]
    local entries, count = first.entries, 0
    reached[shared] = nil
    for key, value in next, shared do
      if entries[key] ~= value then return false end
      count = count + 1
    end
    if count ~= first.count then return false end
  end
  return not has_used_collector
end

return run, open_library, tidy
