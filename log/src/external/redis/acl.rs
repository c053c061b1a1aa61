//! Separate access control: a Redis user for each partition.

use cornus_net::{Cluster, env};

use super::keys::Keys;
use crate::external::target::key_name;

/// What the scripts and the connection call. `CONFIG` is left out, because it shows passwords.
const COMMANDS: &str = "+ping +select +info +cluster|slots +readonly +asking +eval +evalsha +hget +hmget +hkeys \
                        +hset +hdel +unlink +zadd +zrem +zrangebylex";

/// The login of one partition's owner and standbys.
#[non_exhaustive]
pub struct RedisUser {
    pub partition: u32,
    pub name: String,
    /// Fresh and random.
    pub password: String,
    /// The `ACL SETUSER` line that makes the user, for `redis-cli`. It needs Redis 7.
    pub command: String,
}

/// Users who may each use their own partition's keys, read and write every partition's states, and
/// read no other's data or checkpoints.
pub fn redis_users(cluster: &Cluster) -> Vec<RedisUser> {
    let cluster_name = key_name(&cluster.name);
    let any = |name| Keys::new(&cluster_name, "*").named(name);
    // Under `direct` a coordinator writes other partitions' votes, data included.
    let shared =
        format!("~{} %W~{} %R~{} \"(+hset %W~{})\"", any("states:*"), any("live"), any("marks"), any("data:*"));
    let user = |partition| {
        let name = format!("cornus-{cluster_name}-{partition}");
        let password = format!("{:016x}{:016x}", env::random(), env::random());
        // The closing brace keeps partition 1's pattern from matching partition 10.
        let own = Keys::new(&cluster_name, partition).named("*");
        let command = format!("ACL SETUSER {name} reset on >{password} {COMMANDS} ~{own} {shared}");
        RedisUser { partition, name, password, command }
    };
    (0..cluster.partitions).map(user).collect()
}
