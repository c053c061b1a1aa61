-- ARGV: a byte of state for each decision, then their ids. An abort's data waits for a trim.
local held = redis.call('HMGET', states, unpack(ARGV, 2))
local written, new_states, new_ids = {}, {}, {}
for i, slot in ipairs(held) do
  local id = ARGV[i + 1]
  local slot_format, state = string.byte(slot or '', 1, 2)
  if slot and slot_format ~= FORMAT then return newer(slot_format) end
  if not written[id] and (state == YES or not slot and not less(id, watermark)) then
    written[id] = true
    push(new_states, id, string.char(FORMAT, string.byte(ARGV[1], i)) .. (slot and string.sub(slot, 3) or ZERO))
    if not slot then push(new_ids, '0', id) end
  end
end
call_with('ZADD', live, new_ids)
call_with('HSET', states, new_states)
return 0
