//! Which platter each drive holds, and where its head stands.
//!
//! Invariant: a platter is in at most one drive, unless the device has no platters to move.

use crate::{Cost, Device, Fragment, FragmentId, PlatterId};

#[derive(Clone, Copy, Default)]
pub struct Drive {
    pub platter: Option<PlatterId>,
    pub head: u64,
    pub fetching: Option<FragmentId>,
    last_used: u64,
}

pub struct Drives {
    pub device: Device,
    pub all: Vec<Drive>,
    fetches: u64,
}

/// Where every fragment of an object store counts as lying.
pub const ONLY_PLATTER: PlatterId = PlatterId(0);

impl Drives {
    pub fn new(device: Device) -> Drives {
        let drive = Drive {
            platter: device.platters.is_none().then_some(ONLY_PLATTER),
            ..Drive::default()
        };
        Drives {
            all: vec![drive; device.drives.max(1)],
            device,
            fetches: 0,
        }
    }

    pub fn idle(&self) -> impl Iterator<Item = (usize, &Drive)> {
        let drives = self.all.iter().enumerate();
        drives.filter(|(_, drive)| drive.fetching.is_none())
    }

    pub fn holds(&self, platter: PlatterId) -> bool {
        self.all.iter().any(|drive| drive.platter == Some(platter))
    }

    /// The drive that can read this platter now: the one that holds it, or else the idle one whose
    /// own platter is `worth` the least, and then the one idle for longest.
    pub fn for_platter(
        &self,
        platter: PlatterId,
        worth: impl Fn(PlatterId) -> u64,
    ) -> Option<usize> {
        let found = if self.holds(platter) {
            self.idle().find(|(_, d)| d.platter == Some(platter))
        } else {
            self.idle()
                .min_by_key(|(_, d)| (d.platter.map(&worth), d.last_used))
        };
        found.map(|(number, _)| number)
    }

    /// What a fetch would take from where this drive stands.
    pub fn cost(&self, number: usize, platter: PlatterId, fragment: Fragment) -> Cost {
        let drive = &self.all[number];
        let (switch_seconds, head) = match drive.platter == Some(platter) {
            true => (0.0, drive.head),
            false => (self.device.switch_seconds(), 0),
        };
        Cost {
            switch_seconds,
            seek_seconds: self.device.seek_seconds(head.abs_diff(fragment.offset)),
            transfer_seconds: self.device.transfer_seconds(fragment.bytes),
        }
    }

    /// Also says whether the drive had to switch.
    pub fn start(&mut self, number: usize, platter: PlatterId, fragment: Fragment) -> (Cost, bool) {
        let cost = self.cost(number, platter, fragment);
        let switches = self.all[number].platter != Some(platter);
        self.fetches += 1;
        self.all[number] = Drive {
            platter: Some(platter),
            head: fragment.offset.saturating_add(fragment.bytes),
            fetching: Some(fragment.id),
            last_used: self.fetches,
        };
        (cost, switches)
    }

    /// Frees the drive that was fetching this fragment. False if none was.
    pub fn finish(&mut self, fragment: FragmentId) -> bool {
        let drive = self.all.iter_mut().find(|d| d.fetching == Some(fragment));
        drive.is_some_and(|drive| drive.fetching.take().is_some())
    }
}
