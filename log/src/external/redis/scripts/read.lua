-- ARGV: an id. Answers -1 if it is forgotten, or else the slot, or nil.
if less(ARGV[1], watermark) then return -1 end
return redis.call('HGET', states, ARGV[1])
