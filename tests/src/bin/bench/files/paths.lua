-- Makes wrk ask for a path that no earlier request had, so that no decision can be reused.
local run, count = os.time(), 0

function request()
  count = count + 1
  return wrk.format(nil, "/items/" .. run .. "-" .. count)
end
