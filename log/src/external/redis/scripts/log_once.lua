-- ARGV: the ids, then for each its epoch (empty for an abort), its value and its data.
-- Answers, for each: 0 written, -1 forgotten, the epoch that fenced it in a list, or the slot.
local count = #ARGV / 4
local held = redis.call('HMGET', states, unpack(ARGV, 1, count))
local answers, written, new_states, new_data, new_ids = {}, {}, {}, {}, {}
for i = 1, count do
  local id, at = ARGV[i], count + 3 * i - 2
  local writer, taken = ARGV[at], held[i] or written[id]
  if less(id, watermark) then
    answers[i] = -1
  elseif taken then
    answers[i] = taken
  elseif writer ~= epoch and writer ~= '' and less(writer, epoch) then
    answers[i] = { epoch }
  else
    answers[i], written[id] = 0, ARGV[at + 1]
    push(new_states, id, ARGV[at + 1])
    push(new_ids, '0', id)
    if ARGV[at + 2] ~= '' then push(new_data, id, ARGV[at + 2]) end
  end
end
-- A script that fails keeps its earlier writes, so the state goes last.
call_with('HSET', data, new_data)
call_with('ZADD', live, new_ids)
call_with('HSET', states, new_states)
return answers
