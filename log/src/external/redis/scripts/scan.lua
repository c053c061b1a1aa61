-- One page, from the declared span on. ARGV: the cursor in that span, the most steps and the most bytes.
-- Answers the watermark, a list of each batch's name, value and slots, and the next span, if any, and cursor.
local cursor, steps, room, page = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3]), {}
for _, each in ipairs(redis.call('ZRANGEBYLEX', base .. 'live', '[' .. span, '+', 'LIMIT', 0, steps + 1)) do
  if each ~= span then cursor = '0' end
  repeat
    if steps <= 0 or room <= 0 then return { watermark, page, each, cursor } end
    local found
    cursor, found = unpack(redis.call('HSCAN', base .. 'data:' .. each, cursor, 'COUNT', 4))
    for i = 1, #found, 2 do
      page[#page + 1] = { found[i], found[i + 1], slots_of(each, found[i]) }
      room = room - #found[i + 1]
    end
    steps = steps - 1
  until cursor == '0'
end
return { watermark, page, false, '0' }
