-- ARGV: the first id, the most slots and the most bytes for a page.
-- Answers the next page's first id or nil, and a list of id, slot and data.
local from, most, room = less(ARGV[1], watermark) and watermark or ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local page = {}
for i, id in ipairs(redis.call('ZRANGEBYLEX', live, '[' .. from, '+', 'LIMIT', 0, most + 1)) do
  if i > most or room <= 0 then return { id, page } end
  local slot = redis.call('HGET', states, id)
  if slot then
    local bytes = string.byte(slot, 2) ~= ABORT and redis.call('HGET', data, id)
    page[#page + 1] = { id, slot, bytes }
    room = room - (bytes and #bytes or 0)
  end
end
return { false, page }
