//! Saving a guest with its virtual GPU, and restoring it.
//!
//! The guest's driver moves its buffers and page tables to RAM as it suspends, and its kernel
//! saves the PCI configuration, so `xl`'s image holds those. Only the channels are A3's.
//!
//! Invariant: a guest is destroyed only once its file is on the disk. Until then any failure,
//! and the death of this process, lets it run on.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use gxen_protocol::GuestOrders;

use super::create::Beginning;
use super::gpu::Gpu;
use super::link::Link;
use super::reconcile::Outcome;
use super::record::{Phase, Record};
use super::{Depth, Host, Image, Lock};
use crate::config::GuestConfig;
use crate::config::bdf::Bdf;
use crate::error::{Error, Kind, Result};
use crate::saved::{Draft, Saved, SavedFile, fingerprint};
use crate::status::State;
use crate::text::{self, cite};
use crate::xen::{DomId, Domain, Edit, Life, Reason, Suspension};

/// In a guest's record: the file that is being written.
const DRAFT: &str = "draft";

impl Host {
    /// Suspends a guest to a file and destroys its domains. If that fails, the guest runs on.
    pub fn save(&mut self, name: &str, path: &Path) -> Result<()> {
        let lock = self.begin()?;
        let (mut record, link) = self.savable(name)?;
        let (config, directory) = self.stored_file(&record)?;
        let saved = Saved {
            name: record.name.clone(),
            uuid: record.uuid,
            orders: GuestOrders {
                guest: 0,
                slot: None,
                resets: 0,
                predecessor: None,
                ..record.orders
            },
            profile: self.fingerprint(record.gpu)?,
            directory,
            config: config.file.text,
            state: Vec::new(),
        };
        let draft = Draft::new(path)?;
        let note = format!("{}/{DRAFT}", record.path());
        let note = Edit::Write(note, draft.path.as_os_str().as_bytes().into());
        record.phase = Phase::Saving;
        self.store.commit(&[record.edits(), vec![note]].concat())?;

        if let Err(error) = self.write_out(&record, link, saved, draft, &lock) {
            let name = cite(&record.name);
            let what = match self.abandon_save(&mut record) {
                Ok(()) => format!("{name} was not saved, and runs on: {}", error.what),
                Err(_) => format!("{name} was not saved; the supervisor wakes it: {}", error.what),
            };
            return Err(Error { what, ..error });
        }
        if let Err(error) = self.remove(&record) {
            text::note(format_args!("the supervisor will finish the clean-up: {}", error.what));
        }
        Ok(())
    }

    /// The record and link of a guest that is in a state to be saved.
    fn savable(&mut self, name: &str) -> Result<(Record, Link)> {
        let guest = self.guest(name, Depth::Gpus)?;
        let refuse = |why: &str, advice| {
            Error::new(Kind::Conflict, format!("{} cannot be saved: {why}", cite(name)), advice)
        };
        let why = format!("it is {}", guest.state.word());
        match guest.state {
            State::Running | State::Held => {}
            State::Paused => return Err(refuse(&why, "unpause it, so that it can suspend itself")),
            _ => return Err(refuse(&why, "`gxen show` says more")),
        }
        let mut records = self.records()?.into_iter();
        let record = records.find(|record| record.orders.guest == guest.orders.guest);
        let (Some(record), Some(model)) = (record, guest.model) else {
            return Err(refuse("it was attached by hand", "start it with `gxen create`"));
        };
        let a3 = self.chosen_gpus(Some(record.gpu))?[0].a3.id;
        Ok((Record { name: guest.name, ..record }, Link { a3, model }))
    }

    fn write_out(
        &mut self,
        record: &Record,
        link: Link,
        saved: Saved,
        draft: Draft,
        lock: &Lock,
    ) -> Result<()> {
        self.xen.save(record.orders.guest, &draft.path, &lock.file)?;
        draft.finish(&Saved { state: self.export(link)?, ..saved })?;
        self.store.commit(&Record { phase: Phase::Saved, ..record.clone() }.edits())
    }

    /// Undoes a save that has failed or was killed.
    pub(super) fn abandon_save(&mut self, record: &mut Record) -> Result<()> {
        let note = format!("{}/{DRAFT}", record.path());
        if let Some(draft) = self.store.read(&note)? {
            let _ = fs::remove_file(OsStr::from_bytes(&draft));
        }
        let mut edits = vec![Edit::Remove(note)];
        if let (Some(a3), Some(model)) = (self.a3(record.gpu)?, record.model) {
            edits.extend(Link { a3: a3.id, model }.end_transfer());
        }
        if let Some(guest) = self.domain(record.uuid)?.filter(|guest| guest.life == Life::Paused) {
            self.xen.start_guest(guest.id)?;
        }
        record.phase = Phase::Running;
        self.store.commit(&[record.edits(), edits].concat())
    }

    /// Wakes a guest that has suspended for a save which had been given up, whoever began that.
    pub(super) fn tend_suspended(&mut self, record: &Record, guest: Domain) -> Result<Outcome> {
        match self.xen.suspension(guest.id) {
            Ok(Suspension::Attended) => return Ok(Outcome::Waiting),
            Ok(Suspension::Meant) => return Ok(Outcome::Settled),
            // A save that has just ended has stopped QEMU and started it again.
            Ok(Suspension::Late) if self.is_alive(guest.id)? => return Ok(Outcome::Changed),
            Ok(Suspension::Late) => {}
            Err(error) => return self.unless_changed(guest, error),
        }
        self.xen.resume(guest.id)?;
        if self.domain(guest.uuid)?.is_some_and(|it| it.life == Life::Shutdown(Reason::Suspend)) {
            // `xl resume` does not say when it fails.
            return Err(Error::failed(
                "it could not be woken after a failed save",
                "see `xl dmesg`",
            ));
        }
        self.report(&record.name, "it suspended for a save that had failed, and was woken");
        Ok(Outcome::Changed)
    }

    /// Brings a saved guest back, on any GPU with its profile. If that fails, nothing is left.
    pub fn restore(&mut self, file: &SavedFile, paused: bool) -> Result<DomId> {
        let Saved { name, uuid, orders, directory, .. } = &file.saved;
        let config = GuestConfig::parse("the saved xl file", &file.saved.config)?;
        self.places.image(Image::MODEL)?;
        let _lock = self.begin()?;
        self.require_unused(name, *uuid)?;
        let gpus = self.gpus_with_profile(config.vgpu.gpu, &file.saved)?;
        let (record, a3) = self.admit(name, *uuid, *orders, &config.vgpu, gpus)?;
        let directory = if directory.is_dir() { directory } else { Path::new("/") };
        self.start(record, a3, Beginning { config: &config, directory, saved: Some(file) }, paused)
    }

    fn gpus_with_profile(&mut self, named: Option<Bdf>, saved: &Saved) -> Result<Vec<Gpu>> {
        let mut gpus = self.chosen_gpus(named)?;
        let addresses: Vec<_> = gpus.iter().map(|gpu| gpu.bdf.to_string()).collect();
        gpus.retain(|gpu| self.fingerprint(gpu.bdf).ok() == Some(saved.profile));
        if gpus.is_empty() {
            let (name, addresses) = (cite(&saved.name), addresses.join(" or "));
            let what =
                format!("{name} was saved under another board profile than that of {addresses}");
            let advice =
                "restore it on the board that it ran on, with the profile that it had then";
            return Err(Error::new(Kind::Invalid, what, advice));
        }
        Ok(gpus)
    }

    fn fingerprint(&self, gpu: Bdf) -> Result<u32> {
        self.places.with_profile(gpu, fingerprint)
    }
}
