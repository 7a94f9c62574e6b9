-- Replaces the library functions whose loops in C have no bound, since the timer cannot stop them there.
-- luacheck: std lua51, globals string table _G

local error, next, select, tonumber, type, unpack = error, next, select, tonumber, type, unpack
local find, format, rep, sub = string.find, string.format, string.rep, string.sub
local concat, insert, remove, sort = table.concat, table.insert, table.remove, table.sort
local FARTHEST, ENDLESS = 2 ^ 24, math.huge

local function expect(kind, value, place, name)
  if type(value) == kind then return value end
  if kind == "string" and type(value) == "number" then return value .. "" end
  error(format("bad argument #%d to '%s' (%s expected, got %s)", place, name, kind, type(value)))
end

local function check_index(index)
  index = tonumber(index) or 0
  if not (-FARTHEST < index and index < FARTHEST) then error("index out of range") end
end

function _G.unpack(list, first, last)
  expect("table", list, 1, "unpack")
  check_index(first)
  check_index(last or #list)
  return unpack(list, first, last)
end

function table.insert(list, ...)
  if type(list) ~= "table" or #list >= FARTHEST then check_index(#expect("table", list, 1, "insert")) end
  if select("#", ...) == 2 then check_index((...)) end
  return insert(list, ...)
end

function table.remove(list, ...)
  check_index(#expect("table", list, 1, "remove"))
  return remove(list, ...)
end

function table.foreach(list, visit)
  expect("table", list, 1, "foreach")
  expect("function", visit, 2, "foreach")
  for key, value in next, list do
    local result = visit(key, value)
    if result ~= nil then return result end
  end
end

function table.foreachi(list, visit)
  expect("table", list, 1, "foreachi")
  expect("function", visit, 2, "foreachi")
  for place = 1, #list do
    local result = visit(place, rawget(list, place))
    if result ~= nil then return result end
  end
end

local function less(a, b) return a < b end

-- Each comparison runs Lua code, where the timer looks.
function table.sort(list, before)
  if before == nil then return sort(list, less) end
  expect("function", before, 2, "sort")
  return sort(list, function(a, b) return before(a, b) end)
end

function string.rep(...)
  return (...) == "" and "" or rep(...)
end

-- A match's first and last place, and then its captures or else all of it.
local function with_captures(text, first, last, ...)
  if first and select("#", ...) == 0 then return first, last, sub(text, first, last) end
  return first, last, ...
end

function string.gmatch(text, pattern)
  local at = 1
  text, pattern = expect("string", text, 1, "gmatch"), expect("string", pattern, 2, "gmatch")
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

string.gfind = string.gmatch

local function expand(template, whole, ...)
  local pieces, at = {}, 1
  while true do
    local mark = find(template, "%", at, true)
    if not mark then return concat(pieces) .. sub(template, at) end
    local piece = sub(template, mark + 1, mark + 1)
    if piece == "0" then
      piece = whole
    elseif piece >= "1" and piece <= "9" then
      piece = select(tonumber(piece), ...) or error("invalid capture index")
    elseif piece == "" then
      piece = "\0"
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
  if piece and type(piece) ~= "string" and type(piece) ~= "number" then
    error("invalid replacement value (a " .. type(piece) .. ")")
  end
  return first, last, piece or whole
end

function string.gsub(text, pattern, with, most)
  text, pattern = expect("string", text, 1, "gsub"), expect("string", pattern, 2, "gsub")
  with, most = type(with) == "number" and with .. "" or with, tonumber(most) or ENDLESS
  if type(with) ~= "string" and type(with) ~= "table" and type(with) ~= "function" then
    error("bad argument #3 to 'gsub' (string/function/table expected)")
  end
  if sub(pattern, 1, 1) == "^" and most > 1 then most = 1 end
  local pieces, count, kept, at = {}, 0, 1, 1
  while count + 1 <= most and at <= #text + 1 do
    local first, last, piece = replace(text, with, with_captures(text, find(text, pattern, at)))
    if not first then break end
    count = count + 1
    pieces[count], kept = sub(text, kept, first - 1) .. piece, last + 1
    at = (last < first and first or last) + 1
  end
  return concat(pieces) .. sub(text, kept), count
end
