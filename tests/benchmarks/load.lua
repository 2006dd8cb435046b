-- wrk's script. Its arguments: a file with the body's template, a file with one addressee to a line, a seed.
-- In the template, @TO stands for an addressee, @ID for the request's own random text and @ANY for new text each time.
local pieces, addressees = {}, {}

function init(arguments)
  for literal, marker in (io.open(arguments[1]):read("*a") .. "@END"):gmatch("([^@]*)@(%u+)") do
    pieces[#pieces + 1] = { literal, marker }
  end
  for line in io.lines(arguments[2]) do addressees[#addressees + 1] = line end
  math.randomseed(tonumber(arguments[3]))
end

local function random_text()
  return string.format("%07x%08x", math.random(0, 0xfffffff), math.random(0, 0x7fffffff))
end

function request()
  local values, body = { TO = addressees[math.random(#addressees)], ID = random_text(), END = "" }, {}
  for index, piece in ipairs(pieces) do
    body[2 * index - 1], body[2 * index] = piece[1], values[piece[2]] or random_text()
  end
  return wrk.format("POST", nil, nil, table.concat(body))
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  print(string.format("RESULT %d %d %d %d", summary.requests, failed, summary.duration, latency:percentile(99)))
end
