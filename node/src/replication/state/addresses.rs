//! Where the members listen. Addresses come from heartbeats and probes, and change when a pod is replaced.

use std::{collections::BTreeMap, sync::Arc};

use parking_lot::Mutex;
use understudy_cluster::{MemberId, znode::Addresses};

pub struct AddressBook(Mutex<BTreeMap<MemberId, Arc<Mutex<PeerAddress>>>>);

/// One member's entry. Its `Peer` shares it with the book, so a new address is in use at once.
#[derive(Default)]
pub struct PeerAddress {
    pub addresses: Option<Addresses>,
    /// Flips whenever a connection fails, so that calls try the address and the fallback name in turn.
    pub use_fallback: bool,
}

impl AddressBook {
    pub fn get(&self, id: &MemberId) -> Option<Addresses> {
        self.0.lock().get(id)?.lock().addresses.clone()
    }

    pub(super) fn entry(&self, id: &MemberId) -> Arc<Mutex<PeerAddress>> {
        self.0.lock().entry(id.clone()).or_default().clone()
    }

    /// Returns whether the addresses have changed.
    pub(super) fn set(&self, id: &MemberId, addresses: &Addresses) -> bool {
        let entry = self.entry(id);
        let mut entry = entry.lock();
        let has_changed = entry.addresses.as_ref() != Some(addresses);
        if has_changed {
            *entry = addresses.clone().into();
        }
        has_changed
    }
}

impl From<Addresses> for PeerAddress {
    fn from(addresses: Addresses) -> Self {
        Self { addresses: Some(addresses), use_fallback: false }
    }
}

impl FromIterator<(MemberId, Addresses)> for AddressBook {
    fn from_iter<I: IntoIterator<Item = (MemberId, Addresses)>>(known: I) -> Self {
        Self(Mutex::new(known.into_iter().map(|(id, it)| (id, Arc::new(Mutex::new(it.into())))).collect()))
    }
}
