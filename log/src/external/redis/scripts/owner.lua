-- Answers the epoch, the claim and the lease.
return redis.call('HMGET', marks, 'epoch', 'claim', 'lease')
