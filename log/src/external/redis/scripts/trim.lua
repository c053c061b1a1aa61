-- One bounded step of a trim. ARGV: an epoch, a watermark, the covered position, the size of a
-- step, and the id from which to look for covered slots, empty once that is over.
-- Answers whether more is left to forget, and where to look next.
if less(ARGV[1], epoch) then return fenced() end
if less(watermark, ARGV[2]) then
  watermark = ARGV[2]
  set_marks('watermark', watermark)
end
local covered, step, from = ARGV[3], tonumber(ARGV[4]), ARGV[5]

local room = step
for _, index in ipairs({ done, live }) do
  local ids = redis.call('ZRANGEBYLEX', index, '-', '(' .. watermark, 'LIMIT', 0, room)
  if #ids > 0 then
    call_with('HDEL', states, ids)
    if index == live then call_with('HDEL', data, ids) end
    redis.call('ZREMRANGEBYRANK', index, 0, #ids - 1)
    room = room - #ids
  end
end
if from == '' then return { room == 0 and 1 or 0, '' } end

local ids = redis.call('ZRANGEBYLEX', live, '[' .. from, '+', 'LIMIT', 0, step + 1)
local next_from = #ids > step and table.remove(ids) or ''
local freed, finished = {}, {}
for i, slot in ipairs(call_with('HMGET', states, ids)) do
  local slot_format, state = string.byte(slot or '', 1, 2)
  if slot_format == FORMAT and (state == ABORT or state ~= YES and less(slot, covered, POSITION_AT)) then
    freed[#freed + 1] = ids[i]
    push(finished, '0', ids[i])
  end
end
call_with('HDEL', data, freed)
call_with('ZADD', done, finished)
call_with('ZREM', live, freed)
return { room == 0 and 1 or 0, next_from }
