//! Profiles, and the times and fragment sizes that follow from them.

use hmhybrid_scheduler::{Device, Strategy, Subquery};

use crate::driver::{Driver, MB, sized};

const PROFILE: &str = "name = 'vault'
drives = 2
transfer_mb_per_second = 2
seek_start_seconds = 3
seek_mb_per_second = 10
switch_seconds = 50
platters = 4
platter_gb = 0.3
";

#[test]
fn built_in_profiles_load_under_their_own_names() {
    for name in Device::built_in_names() {
        assert_eq!(Device::built_in(&name.to_uppercase()).unwrap().name, name);
    }
    assert!(
        Device::built_in("zip")
            .unwrap_err()
            .hint
            .contains("exabyte")
    );
}

#[test]
fn a_fetch_pays_for_its_switch_and_its_distance_but_not_for_reading_on() {
    let mut driver = Driver::new(Device::parse("-", PROFILE).unwrap(), 99, Strategy::Fcfs);
    driver.submit(1, &[4, 5, 1].map(|id| Subquery::on(sized(id, 0, 10))));
    driver.settle();
    let counters = driver.scheduler.counters();
    assert_eq!((counters.switches, counters.seeks), (1, 2));
    // 40 MB forwards, and then 50 MB back.
    assert_eq!(counters.cost.seek_seconds, 7.0 + 8.0);
    assert_eq!(counters.cost.seconds(), 50.0 + 15.0 + 3.0 * 5.0);
}

#[test]
fn access_time_counts_whole_fragments() {
    let device = Device::parse("-", PROFILE).unwrap();
    // One fragment and three, each with a switch, a third of the tape and a transfer.
    let seconds = device.access_seconds(10 * MB, &[MB, 21 * MB]);
    assert_eq!(seconds, 2.0 * (50.0 + 13.0 + 5.0));
}

#[test]
fn fragment_sizes_are_near_the_papers_and_within_a_platter() {
    for (name, table_megabytes, published_megabytes) in [
        ("exabyte", 1375, 300),
        ("metrum", 1375, 250),
        ("dms", 1375, 1500),
        ("metrum", 68_750, 5000),
        ("dms", 68_750, 20_000),
    ] {
        let bytes = Device::built_in(name)
            .unwrap()
            .fragment_bytes(table_megabytes * MB);
        let ratio = bytes as f64 / (published_megabytes * MB) as f64;
        assert!((0.5..2.0).contains(&ratio), "{name}: {bytes}");
    }
    let device = Device::parse("-", PROFILE).unwrap();
    assert_eq!(device.fragment_bytes(0), 1);
    assert!((200 * MB..=300 * MB).contains(&device.fragment_bytes(u64::MAX)));
}

#[test]
fn a_faulty_profile_names_its_line_and_key() {
    for (right, wrong, message) in [
        (
            "drives = 2",
            "drives = 0",
            "f:2: drives must be a whole number from 1 to 256",
        ),
        ("drives = 2", "drives = 257", "f:2: drives must be"),
        ("drives = 2", "drives = 1.5", "f:2: drives must be"),
        ("drives = 2", "drives = '2'", "f:2: drives must be"),
        ("drives = 2", "drivers = 2", "f:2: unknown field `drivers`"),
        ("drives = 2", "", "f: drives is missing"),
        (
            "second = 2",
            "second = 0",
            "f:3: transfer_mb_per_second must be a number",
        ),
        (
            "seconds = 3",
            "seconds = nan",
            "f:4: seek_start_seconds must be",
        ),
        (
            "seconds = 50",
            "seconds = -1",
            "f:6: switch_seconds must be",
        ),
        ("platters = 4", "", "f: platters is missing"),
        ("0.3", "0,3", "f:8: "),
        ("'vault'", "' '", "f:1: name must be"),
    ] {
        let error = Device::parse("f", &PROFILE.replace(right, wrong)).unwrap_err();
        assert!(error.message.starts_with(message), "{wrong}: {error}");
    }
}
