//! Which made-up address stands for which name, in one sandbox.
//!
//! Programs cache addresses for as long as they like, so each is also noted in a file in the run
//! folder, from which a restarted agent reads them back.

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    net::{IpAddr, Ipv4Addr},
    os::unix::fs::FileExt,
    sync::Arc,
};

use ipnet::Ipv4Net;
use parking_lot::Mutex;

/// A slot of the file: a serial number, a length and the name.
const SLOT: usize = 8 + 1 + 255;

pub struct Names {
    pool: Ipv4Net,
    capacity: u64,
    file: File,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    by_slot: HashMap<u32, Arc<str>>,
    by_name: HashMap<Arc<str>, u32>,
    /// How many names were ever given out. When the slots run out, the oldest is used again.
    serial: u64,
}

impl Names {
    /// Hands out at most `limit` addresses of `pool`, starting from what `file` holds.
    pub fn open(pool: Ipv4Net, limit: u32, file: File) -> io::Result<Self> {
        let mut content = Vec::new();
        (&file).read_to_end(&mut content)?;
        let mut table = Table::default();
        for (slot, bytes) in (0..).zip(content.as_chunks::<SLOT>().0) {
            if let Some((serial, name)) = decode(bytes) {
                table.put(slot, name.into());
                table.serial = table.serial.max(serial.saturating_add(1));
            }
        }
        let hosts = u64::from(pool.hostmask().to_bits()).saturating_sub(1);
        Ok(Self { pool, capacity: hosts.min(limit.into()).max(1), file, table: Mutex::new(table) })
    }

    pub(super) fn address_of(&self, name: &str) -> io::Result<Ipv4Addr> {
        if name == "localhost" || name.ends_with(".localhost") {
            return Ok(Ipv4Addr::LOCALHOST);
        }
        let mut table = self.table.lock();
        let slot = match table.by_name.get(name) {
            Some(slot) => *slot,
            None => {
                let slot = table.serial % self.capacity;
                let mut bytes =
                    [&table.serial.to_le_bytes(), &[name.len() as u8][..], name.as_bytes()]
                        .concat();
                bytes.resize(SLOT, 0);
                self.file.write_all_at(&bytes, slot * SLOT as u64)?;
                table.serial += 1;
                table.put(slot as u32, name.into());
                slot as u32
            }
        };
        Ok(Ipv4Addr::from_bits(self.pool.network().to_bits().wrapping_add(slot + 1)))
    }

    pub fn name_of(&self, address: IpAddr) -> Option<Arc<str>> {
        let IpAddr::V4(address) = address else { return None };
        let slot = address.to_bits().checked_sub(self.pool.network().to_bits())?.checked_sub(1)?;
        self.table.lock().by_slot.get(&slot).cloned()
    }

    #[cfg(test)]
    pub(super) fn for_tests(limit: u32) -> Self {
        Self::open("198.18.0.0/15".parse().unwrap(), limit, tempfile::tempfile().unwrap()).unwrap()
    }
}

impl Table {
    fn put(&mut self, slot: u32, name: Arc<str>) {
        if let Some(evicted) = self.by_slot.insert(slot, name.clone()) {
            self.by_name.remove(&evicted);
        }
        self.by_name.insert(name, slot);
    }
}

fn decode(slot: &[u8]) -> Option<(u64, &str)> {
    let (serial, rest) = slot.split_first_chunk()?;
    let (length, rest) = rest.split_first()?;
    let name = str::from_utf8(rest.get(..usize::from(*length))?).ok()?;
    Some((u64::from_le_bytes(*serial), name))
}

#[cfg(test)]
mod tests {
    use std::io::Seek;

    use super::*;

    #[test]
    fn the_oldest_name_makes_room_and_a_restart_changes_nothing() {
        let names = Names::for_tests(2);
        let [a, b, c] = ["a.test", "b.test", "c.test"].map(|name| names.address_of(name).unwrap());
        assert_eq!((a, b), (c, Ipv4Addr::new(198, 18, 0, 2)));

        let mut file = names.file.try_clone().unwrap();
        file.rewind().unwrap();
        let restarted = Names::open(names.pool, 2, file).unwrap();
        assert_eq!(restarted.name_of(b.into()).as_deref(), Some("b.test"));
        assert_eq!(restarted.name_of(c.into()).as_deref(), Some("c.test"));
        assert_eq!(restarted.address_of("d.test").unwrap(), b);
        assert_eq!(restarted.name_of([198, 18, 0, 3].into()), None);
    }
}
