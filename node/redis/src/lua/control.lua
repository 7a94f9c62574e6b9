-- The functions that catch errors: pcall, xpcall, coroutines and load. None lets a script that was stopped go on.
-- luacheck: std lua51

-- `explain` gives an error as a script should see it. Both it and `check` raise an error if the script was stopped.
local natives = ...
local explain, check, loadstring = natives.explain, natives.check, natives.loadstring
local error, pcall, rawget, select, type, unpack = error, pcall, rawget, select, type, unpack
local create, resume, yield, concat = coroutine.create, coroutine.resume, coroutine.yield, table.concat
local control = {loadstring = loadstring}

local function caught(ok, ...)
  if ok then return true, ... end
  return false, explain((...))
end

-- Of an error reply, pcall gives only the text.
local function caught_as_text(ok, ...)
  if ok then return true, ... end
  local cause = explain((...))
  local text = type(cause) == "table" and rawget(cause, "err")
  return false, (type(text) == "string" or type(text) == "number") and text or cause
end

function control.pcall(...)
  return caught_as_text(pcall(...))
end

-- The handler runs after the stack has unwound, because the timer does not reach a real one.
function control.xpcall(body, handler)
  local function handled(ok, ...)
    if ok then return true, ... end
    return false, (select(2, caught(pcall(handler, ...))))
  end
  return handled(caught(pcall(body)))
end

function control.load(read, name)
  if type(read) ~= "function" then
    error("bad argument #1 to 'load' (function expected, got " .. type(read) .. ")")
  end
  local pieces = {}
  while true do
    local ok, piece = caught(pcall(read))
    if not ok then return nil, piece end
    if piece == nil or piece == "" then return loadstring(concat(pieces), name or "=(load)") end
    if type(piece) ~= "string" and type(piece) ~= "number" then return nil, "reader function must return a string" end
    pieces[#pieces + 1] = piece
  end
end

-- Lua ends the process if it runs out of memory on behalf of a coroutine that is not running. It would allocate then
-- for two things. One is the arguments of resume, so they wait here and not on the coroutine's stack. The other is the
-- text of two errors, which this table keeps in existence.
local waiting = {"C stack overflow", "error in error handling"}

local function take_arguments()
  local arguments = waiting.arguments
  waiting.arguments = nil
  return unpack(arguments, 1, arguments.count)
end

local function safe_create(body)
  create(body) -- This refuses what is not a Lua function.
  return create(function() return body(take_arguments()) end)
end

local function safe_resume(thread, ...)
  -- Each coroutine counts its own instructions, so many short ones would never make the timer look.
  check()
  waiting.arguments = {count = select("#", ...), ...}
  return caught(resume(thread))
end

local function results_of(ok, ...)
  if ok then return ... end
  error((...))
end

control.coroutine = {create = safe_create, resume = safe_resume, running = coroutine.running, status = coroutine.status}

function control.coroutine.yield(...)
  yield(...)
  return take_arguments()
end

function control.coroutine.wrap(body)
  local thread = safe_create(body)
  return function(...) return results_of(safe_resume(thread, ...)) end
end

return control
