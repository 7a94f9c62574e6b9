local function each(f, ...)
  local results = {}
  for place = 1, select("#", ...) do
    local _, result = pcall(f, (select(place, ...)))
    results[place] = type(result) == "number" and ("%.17g"):format(result) or tostring(result)
  end
  return results
end
