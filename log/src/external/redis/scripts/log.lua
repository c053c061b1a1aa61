-- ARGV: a byte of state for each decision, then their ids in order. An abort's data waits for a trim.
local held = redis.call('HMGET', states, IS_LIVE, unpack(ARGV, 2))
local fields = {}
for i = 2, #ARGV do
  local id, slot = ARGV[i], held[i]
  local slot_format, state = string.byte(slot or '', 1, 2)
  if slot and slot_format ~= FORMAT then return newer(slot_format) end
  if id ~= fields[#fields - 1] and (state == YES or not slot and not less(id, watermark)) then
    local decided = string.char(FORMAT, string.byte(ARGV[1], i - 1)) .. (slot and string.sub(slot, 3) or ZERO)
    fields[#fields + 1], fields[#fields + 2] = id, decided
  end
end
-- As in `set_marks`: a full server must take decisions, or no trim can follow.
redis.call('HDEL', states, 'none')
set_states(held[1], fields)
return 0
