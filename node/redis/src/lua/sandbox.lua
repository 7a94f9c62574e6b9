-- Builds what a script can see. No loop in here runs in C without a bound, where the timer cannot stop it.
-- luacheck: std lua51, globals string table redis, read globals cjson

-- The first gives an error's text, or raises again if the script has been stopped. The second notes an error's line.
local explain, note_line = ...
local error, pcall, select, type, unpack = error, pcall, select, type, unpack
local find, rep, sub = string.find, string.rep, string.sub
local concat, insert, remove, sort = table.concat, table.insert, table.remove, table.sort
local FARTHEST = 2 ^ 24

local function caught(ok, ...)
  if ok then return true, ... end
  return false, explain((...))
end

local function safe_pcall(body, ...)
  return caught(pcall(body, ...))
end

-- The handler runs after the stack has unwound, because the timer does not reach a real one.
local function safe_xpcall(body, handler)
  local function handled(ok, ...)
    if ok then return true, ... end
    return false, (select(2, safe_pcall(handler, ...)))
  end
  return handled(safe_pcall(body))
end

local function check_index(index)
  index = tonumber(index) or 0
  if not (-FARTHEST < index and index < FARTHEST) then error("index out of range", 3) end
end

local function safe_unpack(list, first, last)
  check_index(first)
  check_index(last or #list)
  return unpack(list, first, last)
end

function table.insert(list, ...)
  check_index(#list)
  if select("#", ...) == 2 then check_index((...)) end
  return insert(list, ...)
end

function table.remove(list, ...)
  check_index(#list)
  return remove(list, ...)
end

local function visit_each(walk, list, visit)
  for key, value in walk(list) do
    local result = visit(key, value)
    if result ~= nil then return result end
  end
end

function table.foreach(list, visit) return visit_each(pairs, list, visit) end
function table.foreachi(list, visit) return visit_each(ipairs, list, visit) end

local function less(a, b) return a < b end

function table.sort(list, before)
  before = before or less
  return sort(list, function(a, b) return before(a, b) end)
end

function string.rep(text, count)
  return text == "" and "" or rep(text, count)
end

local function as_text(value)
  return type(value) == "number" and value .. "" or value
end

-- A match's first and last place, and then its captures or else all of it.
local function with_captures(text, first, last, ...)
  if first and select("#", ...) == 0 then return first, last, sub(text, first, last) end
  return first, last, ...
end

function string.gmatch(text, pattern)
  local at = 1
  text = as_text(text)
  if sub(pattern, 1, 1) == "^" then pattern = "%" .. pattern end
  local function advance(first, last, ...)
    if not first then return end
    at = (last < first and first or last) + 1
    return ...
  end
  return function()
    if at <= #text + 1 then return advance(with_captures(text, find(text, pattern, at))) end
  end
end

local function expand(template, whole, ...)
  local pieces, at = {}, 1
  while true do
    local mark = find(template, "%", at, true)
    if not mark then return concat(pieces) .. sub(template, at) end
    local piece = sub(template, mark + 1, mark + 1)
    if piece == "0" then
      piece = whole
    elseif piece >= "1" and piece <= "9" then
      piece = select(tonumber(piece), ...) or error("invalid capture index", 0)
    end
    pieces[#pieces + 1], at = sub(template, at, mark - 1) .. piece, mark + 2
  end
end

local function replace(text, with, first, last, ...)
  if not first then return end
  local whole = sub(text, first, last)
  local piece
  if type(with) == "string" then
    piece = expand(with, whole, ...)
  elseif type(with) == "table" then
    piece = with[(...)]
  else
    piece = with(...)
  end
  return first, last, piece or whole
end

function string.gsub(text, pattern, with, most)
  text, with, most = as_text(text), as_text(with), tonumber(most) or math.huge
  if sub(pattern, 1, 1) == "^" and most > 1 then most = 1 end
  local pieces, count, kept, at = {}, 0, 1, 1
  while count < most and at <= #text + 1 do
    local first, last, piece = replace(text, with, with_captures(text, find(text, pattern, at)))
    if not first then break end
    count = count + 1
    pieces[count], kept = sub(text, kept, first - 1) .. piece, last + 1
    at = (last < first and first or last) + 1
  end
  return concat(pieces) .. sub(text, kept), count
end

string.dump, string.gfind = nil, nil

-- Nodes log no user's text, and scripts have no say in replication.
local function nothing() end
redis.log, redis.set_repl = nothing, nothing
redis.LOG_DEBUG, redis.LOG_VERBOSE, redis.LOG_NOTICE, redis.LOG_WARNING = 0, 1, 2, 3
redis.REPL_NONE, redis.REPL_AOF, redis.REPL_SLAVE, redis.REPL_REPLICA, redis.REPL_ALL = 0, 1, 2, 2, 3
function redis.replicate_commands() return true end
function redis.setresp(version)
  if version ~= 2 then error("scripts on gmu take RESP2 replies only", 2) end
end

-- The collector's settings cannot be read back, so any use of it counts as a change.
local has_used_collector = false

local function noted_collectgarbage(...)
  has_used_collector = true
  return collectgarbage(...)
end

local environment = {}
local visible = {
  _G = environment, _VERSION = _VERSION,
  redis = redis, cjson = cjson, string = string, table = table, math = math,
  pcall = safe_pcall, xpcall = safe_xpcall, unpack = safe_unpack,
  assert = assert, error = error, select = select, type = type, tonumber = tonumber, tostring = tostring,
  ipairs = ipairs, pairs = pairs, next = next, getmetatable = getmetatable, setmetatable = setmetatable,
  rawequal = rawequal, rawget = rawget, rawset = rawset, collectgarbage = noted_collectgarbage,
}
setmetatable(visible, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})
setmetatable(environment, {
  __index = visible,
  __newindex = function() error("Attempt to modify a readonly table", 2) end,
  __metatable = false,
})

local function run(main, call, protected_call, keys, arguments)
  redis.call, redis.pcall, visible.KEYS, visible.ARGV = call, protected_call, keys, arguments
  return xpcall(main, note_line)
end

-- Every table that a script can reach and that outlives it, each with its first state.
local first_states = {}
for _, shared in ipairs({environment, string, table, math, redis, cjson, (getmetatable(""))}) do
  local entries, count = {}, 0
  for key, value in next, shared do entries[key], count = value, count + 1 end
  first_states[shared] = {entries = entries, count = count, metatable = getmetatable(shared)}
end

-- Takes away what one run was given, and says whether all else is as it was at first.
local function tidy()
  rawset(redis, "call", nil)
  rawset(redis, "pcall", nil)
  visible.KEYS, visible.ARGV = nil, nil
  -- These come first, so that no __eq of a script's can take part in a comparison below.
  for shared, first in next, first_states do
    if getmetatable(shared) ~= first.metatable then return false end
  end
  for shared, first in next, first_states do
    local entries, count = first.entries, 0
    for key, value in next, shared do
      if entries[key] ~= value then return false end
      count = count + 1
    end
    if count ~= first.count then return false end
  end
  return not has_used_collector
end

return environment, run, tidy
