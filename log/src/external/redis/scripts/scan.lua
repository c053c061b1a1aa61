-- One page, from the declared span on. ARGV: the most spans, the most bytes, and the names in that
-- span which the last page left, if any. A cursor of HSCAN would not outlast the server's restart.
-- Answers the watermark, a list of each batch's name, value and slots, the next span or nil, and the
-- names that are left in it.
local most, room, page = tonumber(ARGV[1]), tonumber(ARGV[2]), {}
local BATCH_OVERHEAD = 1024

local function take(each, names, first)
  local left = {}
  for i = first, #names do
    if room <= 0 then
      left[#left + 1] = names[i]
    else
      local batch = redis.call('HGET', base .. 'data:' .. each, names[i])
      if batch then page[#page + 1] = { names[i], batch, slots_of(each, names[i]) } end
      room = room - BATCH_OVERHEAD - #(batch or '')
    end
  end
  return left
end

local left = take(span, ARGV, 3)
if #left > 0 then return { watermark, page, span, left } end
local from = (#ARGV > 2 and '(' or '[') .. span
for i, each in ipairs(redis.call('ZRANGEBYLEX', base .. 'live', from, '+', 'LIMIT', 0, most + 1)) do
  if i > most or room <= 0 then return { watermark, page, each, {} } end
  left = take(each, redis.call('HKEYS', base .. 'data:' .. each), 1)
  if #left > 0 then return { watermark, page, each, left } end
end
return { watermark, page, false, {} }
