use std::path::Path;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const FILE: &str = r#"name = "demo"
protocol = "cornus"

[[storage]]
name = "s1"
address = "127.0.0.1:7101"
region = "east-us"
data_dir = "data/s1"

[[storage]]
name = "s2"
address = "127.0.0.1:7102"
region = "japan-east"
data_dir = "data/s2"

[[compute]]
name = "c1"
partition = 0
address = "127.0.0.1:7201"
region = "Japan East"

[emulate]
topology = "global"
"#;

const MATRIX: &str = "Source,East US,West US,Europe\nEast US,,70,85.5\nWest US,72,,140\nEurope,86,141,\n";
const TABLES: &str = "[rtt.\"East US\"]\n\"West US\" = \"70ms\"\nEurope = \"85.5ms\"\n[rtt.west-us]\neastus = \"72ms\"\n\
                      europe = \"140ms\"\n[rtt.europe]\nEAST_US = \"86ms\"\nwestus = \"141ms\"\n";

fn parse(text: &str) -> Result<Cluster, ConfigError> {
    Cluster::parse(text, Path::new("/etc/cornus"))
}

fn topology(text: &str) -> Result<Topology, ConfigError> {
    Topology::parse("mine", text)
}

#[test]
fn a_file_gives_its_cluster() {
    let cluster = parse(&FILE.replace("\"cornus\"", "\"MDCC-Classic\"").replace("global", "Global")).unwrap();
    assert_eq!(cluster.protocol.name(), "paxos-commit");
    assert_eq!(cluster.storage[1].data_dir, Path::new("/etc/cornus/data/s2"));
    assert_eq!(cluster.compute[0].node.region.as_deref(), Some("japan-east"));
    assert_eq!(cluster.emulated_rtt("c1", "s1"), Duration::from_millis(171));
    assert_eq!(cluster.leader_preference(0)[0].name, "s2");
}

#[test]
fn each_mistake_gets_its_line_and_its_cause() {
    let protocol = "protocol = \"cornus\"";
    let mistakes = [
        (
            "data_dir = \"data/s2",
            "datadir = \"data/s2",
            "line 14: unknown key `datadir`; the nearest known key here is `data_dir`",
        ),
        ("[emulate]", "[emulation]", "line 22: unknown key `emulation`; the nearest known key here is `emulate`"),
        ("[[compute]]", "[compute]", "line 16: a list of tables needs double brackets"),
        ("name = \"demo\"\n", "", "missing key `name`"),
        ("= \"demo", "=\u{a0}\"demo", "line 1: a no-break or wide space"),
        ("name = \"c1\"", "", "line 16: missing key `name`"),
        ("\"demo\"", "“demo”", "line 1: typographic quotes"),
        ("\"demo\"", "\"a/b\"", "line 1: \"a/b\" is not a name"),
        ("\"s2\"", "\"..\"", "line 11: \"..\" is not a name"),
        ("\"c1\"", "\"S1\"", "line 17: the name \"S1\" is also on line 5"),
        (":7201", ":7102", "line 19: the address \"127.0.0.1:7102\" is also on line 12"),
        ("data/s2\"", "data/s2\"\nengine = \"rocks\"", "line 15: unknown engine \"rocks\"; the engines are"),
        ("data/s2", "./data/x/../s1/", "line 14: the data_dir \"./data/x/../s1/\" is also on line 8"),
        (":7201", "", "line 19: \"127.0.0.1\" is not HOST:PORT"),
        (":7201", ":70000", "line 19: \"127.0.0.1:70000\" is not HOST:PORT"),
        ("127.0.0.1:7201", "127.0.0.300:1", "line 19: \"127.0.0.300:1\" is not HOST:PORT"),
        ("127.0.0.1:7201", "http://c1:1", "line 19: \"http://c1:1\" is not HOST:PORT"),
        ("127.0.0.1:7201", "0.0.0.0:7201", "line 19: others cannot dial 0.0.0.0:7201"),
        ("partition = 0", "partition = 1", "line 18: partition 0 has no compute node"),
        ("partition = 0", "partition = -1", "line 18: partition: found integer `-1`, expected a whole number"),
        (protocol, "partitions = 2", "line 2: `partitions` is 2, but the compute nodes cover 1"),
        (protocol, "id = \"+123456789abcdef\"", "line 2: an id is the 16 hexadecimal digits"),
        (protocol, "protocol = \"4pc\"", "line 2: unknown protocol \"4pc\""),
        (protocol, "backend = \"redis://h\"", "line 2: `backend` takes the place of [[storage]]"),
        (protocol, "max_rtt = \"100ms\"", "line 23: a round trip of 172ms is above `max_rtt`, which is 100ms"),
        (protocol, "max_rtt = \"100\"", "line 2: \"100\" is not a duration"),
        (protocol, "txn_lifetime = \"0s\"", "line 2: this duration must be longer than 0"),
        ("[emulate]", "[emulate]\nrtt = \"1ms\"", "line 24: [emulate] takes `rtt` or `topology`, not both"),
        ("[emulate]", "[emulate]\nstore_rtt = \"1s\"", "line 23: a round trip of 1s is above `max_rtt`"),
        ("\"global\"", "\"mars\"", "line 23: unknown topology \"mars\""),
        (
            "Japan East",
            "Japan West",
            "line 20: the topology global has no region \"Japan West\"; the nearest is japan-east",
        ),
        ("region = \"Japan East\"", "", "line 17: c1 needs a `region`, one of east-us, central-us"),
    ];
    for (right, wrong, message) in mistakes {
        let error = parse(&FILE.replace(right, wrong)).unwrap_err().to_string();
        assert!(error.starts_with(message), "{wrong}: {error}");
    }
}

#[test]
fn a_cluster_has_one_store_that_serves_its_protocol() {
    let error = |text: &str| parse(text).unwrap_err().to_string();
    assert!(error("name = 'a'").starts_with("the cluster has no store"));
    assert!(error("name = 'a'\nbackend = 'localhost:6379'").starts_with("line 2: the back end must be a URL"));
    assert!(
        error("name = 'a'\nbackend = 'redis://h'\nprotocol = 'paxos-commit'").starts_with("line 3: paxos-commit needs")
    );
    let replicas = |count| {
        let node = |n| format!("[[storage]]\nname = 's{n}'\naddress = 'host{n}:1'\ndata_dir = '/var/lib/cornus'\n");
        format!("name = 'a'\n{}", (0..count).map(node).collect::<String>())
    };
    assert_eq!(parse(&replicas(7)).unwrap().storage.len(), 7, "machines may share a path");
    assert!(error(&replicas(8)).ends_with("at most 7"));
}

#[test]
fn a_password_is_never_shown() {
    let url = "redis://user:hunter2@host:6379";
    let cluster = parse(&format!("name = 'a'\nbackend = '{url}'")).unwrap();
    assert_eq!(cluster.backend.as_deref(), Some(url));
    let mut shown = format!("{cluster:?}");
    for line in [format!("backend = {url}"), format!("backend = '{url}"), format!("partitions = '{url}'")] {
        shown += &parse(&format!("name = 'a'\n{line}")).unwrap_err().to_string();
    }
    assert!(shown.contains("host:6379") && !shown.contains("hunter2"), "{shown}");
}

#[test]
fn every_form_of_a_topology_gives_the_same_matrix() {
    let expected = topology(MATRIX).unwrap();
    assert_eq!(expected.regions(), ["East US", "West US", "Europe"]);
    assert_eq!(expected.rtt(Some("eastus"), Some("EUROPE")), Duration::from_micros(85_500));
    assert_eq!(expected.rtt(Some("west-us"), Some("east-us")), Duration::from_millis(72));
    let markdown = "# Latency\n\n| | East US | West US | Europe |\n|---|:-:|--:|---|\n| **East US** | - | 70 ms | 85.5ms |\n\
                    | West US | 72 | N/A | 140 |\n| Europe | 86 | 141 | 0 |\n\nMedians of one month.\n";
    let forms = [
        TABLES.to_owned(),
        expected.to_toml(),
        markdown.to_owned(),
        MATRIX.replace(',', "\t"),
        MATRIX.replace(',', "\t").replace("Source\t", ""),
        MATRIX.replace(',', ";").replace('.', ","),
        format!("sep=;\n{}", MATRIX.replace(',', ";")),
        format!("Round trips, in ms\n,,,\n{MATRIX}"),
        format!("{MATRIX}Total,158,211,225.5\n"),
        MATRIX.replace('\n', ",Notes\n"),
        format!("{MATRIX}Asia,1,2,3\nAfrica,4,5,6\n"),
    ];
    for form in forms {
        assert_eq!(topology(&form).as_ref(), Ok(&expected), "{form}");
    }
}

#[test]
fn half_a_matrix_is_mirrored() {
    for half in [",b,c\na,1,2\nb,,3\n", ",a,b\nb,1,\nc,2,3\n", "[rtt]\na = { b = '1ms', c = '2ms' }\nb.c = '3ms'"] {
        let half = topology(half).unwrap();
        assert_eq!(half.rtt(Some("c"), Some("a")), Duration::from_millis(2));
        assert_eq!(half.rtt(Some("b"), Some("c")), Duration::from_millis(3));
    }
}

#[test]
fn a_wrong_topology_names_its_cause() {
    let mistakes = [
        (MATRIX.replace("West US,72", "\nWest US,7z"), "line 4: \"7z\" is not a round trip"),
        (MATRIX.replace("141", "-141"), "line 4: \"-141\" is not a round trip"),
        (MATRIX.replace("141", "\"1,410\""), "line 4: the comma in \"1,410\" may mark thousands"),
        (MATRIX.replace("140", "140,9"), "line 3: \"9\" has no region above it"),
        (MATRIX.replace("140", "").replace("141", ""), "no round trip between West US and Europe"),
        (format!("{MATRIX}Europe,1,2,"), "line 5: a second, different round trip from Europe to East US"),
        (TABLES.replace("72ms", "72"), "line 5: \"72\" is not a duration"),
        (TABLES.replace("rtt.europe", "rt.europe"), "line 7: unknown key `rt`; the nearest known key here is `rtt`"),
        ("hello".to_owned(), "found no matrix"),
    ];
    for (text, message) in mistakes {
        let error = topology(&text).unwrap_err().to_string();
        assert!(error.starts_with(message), "{text}: {error}");
    }
}

/// A good file with a few stretches overwritten.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let byte = prop_oneof![any::<u8>(), proptest::sample::select(&b"\n\",.=[]|;0 9"[..])];
    let edit = (any::<prop::sample::Index>(), 0..12usize, prop::collection::vec(byte, 0..4));
    (proptest::sample::select(&[FILE, MATRIX, TABLES][..]), prop::collection::vec(edit, 1..4)).prop_map(
        |(file, edits)| {
            edits.into_iter().fold(file.as_bytes().to_vec(), |mut bytes, (at, length, new)| {
                let start = at.index(bytes.len());
                bytes.splice(start..(start + length).min(bytes.len()), new);
                bytes
            })
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..Default::default() })]

    #[test]
    fn any_bytes_give_a_value_or_one_line(bytes in prop_oneof![1 => any::<Vec<u8>>(), 4 => damaged()]) {
        let errors = match text::decode(&bytes) {
            Ok(text) => {
                let read = topology(&text);
                if let Ok(read) = &read {
                    prop_assert_eq!(&topology(&read.to_toml()).unwrap(), read);
                }
                [parse(&text).err(), read.err()]
            }
            Err(error) => [Some(error), None],
        };
        for error in errors.iter().flatten() {
            prop_assert_eq!(error.to_string().lines().count(), 1);
        }
    }

    #[test]
    fn any_text_is_a_duration_that_round_trips_or_an_error(text in "[0-9.e+é -]{0,24}(us|µs|ms|S|min|h|)") {
        if let Ok(duration) = parse_duration(&text) {
            let again = parse_duration(&format_duration(duration)).unwrap();
            prop_assert!(again.abs_diff(duration) <= duration / 1_000_000_000);
        }
    }
}
