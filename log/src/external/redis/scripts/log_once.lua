-- ARGV: the ids in order, then for each its epoch (empty for an abort), its slot, and its piece of the
-- batch (empty if a scan has no use for it).
-- Answers, for each: 0 written, -1 forgotten, the epoch that fenced it in a list, or the slot.
local count = #ARGV / 4
local held = redis.call('HMGET', states, IS_LIVE, unpack(ARGV, 1, count))
local answers, fields, name, batch = {}, {}, '', { string.char(FORMAT) }
local is_old, written, written_slot = true, nil, nil
for i = 1, count do
  local id, at = ARGV[i], count + 3 * i - 2
  local writer, taken = ARGV[at], held[i + 1] or id == written and written_slot
  is_old = is_old and less(id, watermark)
  if is_old then
    answers[i] = -1
  elseif taken then
    answers[i] = taken
  elseif writer ~= epoch and writer ~= '' and less(writer, epoch) then
    answers[i] = { epoch }
  else
    answers[i], written, written_slot = 0, id, ARGV[at + 1]
    fields[#fields + 1], fields[#fields + 2] = id, written_slot
    if ARGV[at + 2] ~= '' then name, batch[#batch + 1] = name .. id, ARGV[at + 2] end
  end
end
-- A script that fails keeps its earlier writes, so the states go last.
if name ~= '' then redis.call('HSET', base .. 'data:' .. span, name, table.concat(batch)) end
set_states(held[1], fields)
return answers
