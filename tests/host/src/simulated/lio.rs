// SPDX-License-Identifier: GPL-2.0

//! A target core with three backstores, whose commands complete when a test says so.
//!
//! The first backstore reports aborts to other hosts, and the second does not. The third is like
//! TCMU, and its submission sleeps until the command has completed.

#[path = "../../../../srpt_rs/lio/types.rs"]
mod types;

pub(crate) use self::types::*;
use super::{report, scheduler, sys, Event};
use crate::{
    engine::task::Task as DriverTask,
    proto::status,
    sys::{pages::SgSlice, prelude::*},
};
use std::{
    cell::RefCell,
    marker::PhantomData,
    mem::ManuallyDrop,
    ops::{Deref, DerefMut},
    rc::Rc,
};

pub(crate) const BACKSTORES: usize = 3;
pub(crate) const BLOCKING: usize = 2;
pub(crate) const BLOCK_LEN: u32 = 512;
pub(crate) const READ_10: u8 = 0x28;
pub(crate) const WRITE_10: u8 = 0x2a;
pub(crate) const XDWRITEREAD_10: u8 = 0x53;
pub(crate) const PERSISTENT_RESERVE_OUT: u8 = 0x5f;
/// Whoever waits for a command to leave the backend sleeps on this.
const COMPLETION: usize = 2;

/// Each host has other numbers for the backstores.
pub(crate) fn backstore_of(host: usize, lun: u64) -> Option<usize> {
    (lun < BACKSTORES as u64).then_some((lun as usize + host) % BACKSTORES)
}

pub(crate) fn reports_aborts(backstore: usize) -> bool {
    backstore != 1
}

struct Running {
    command: Command<DriverTask>,
    /// The host that has asked the core to abort it.
    aborted_by: Option<usize>,
}

#[derive(Default)]
pub(crate) struct Core {
    running: Vec<Running>,
    /// Whether a reset is under way on each backstore.
    resetting: [bool; BACKSTORES],
    /// The session of each registrant, with its host and its backstore.
    registrants: Vec<(Rc<()>, usize, usize)>,
    /// Whether every logical unit has a unit attention for a poll to collect.
    pub(crate) has_attention: bool,
}

thread_local! {
    pub(crate) static CORE: RefCell<ManuallyDrop<Core>> = RefCell::default();
    /// How many resets the core has begun.
    pub(crate) static RESETS: std::cell::Cell<u32> = const { std::cell::Cell::new(0) };
}

/// Has the core abort the commands that are `chosen`, and waits for them.
fn abort(host: usize, chosen: impl Fn(&Prepared) -> bool) {
    let is_chosen = |running: &Running| chosen(running.command.prepared());
    CORE.with_borrow_mut(|core| {
        for running in core.running.iter_mut().filter(|running| is_chosen(running)) {
            running.aborted_by.get_or_insert(host);
        }
    });
    wait_for(|running| running.aborted_by.is_some() && is_chosen(running));
}

fn wait_for(is_awaited: impl Fn(&Running) -> bool) {
    while CORE.with_borrow(|core| core.running.iter().any(&is_awaited)) {
        scheduler::sleep(COMPLETION, false);
    }
}

/// Completes one of the commands of the backstores that are `live`. Returns whether there was any.
pub(crate) fn complete(pick: u8, live: impl Fn(usize) -> bool) -> bool {
    let chosen = CORE.with_borrow_mut(|core| {
        let is_live = |place: &usize| live(core.running[*place].command.prepared().backstore);
        let places: Vec<_> = (0..core.running.len()).filter(is_live).collect();
        Some(
            core.running
                .remove(places[usize::from(pick).checked_rem(places.len())?]),
        )
    });
    let Some(Running {
        mut command,
        aborted_by,
    }) = chosen
    else {
        return false;
    };
    let prepared = command.0.prepared.take().unwrap();
    let data_in = command.sg_slices().into_iter().nth(1).flatten();
    let filled = data_in.map(|data| (data.fill(prepared.tag as u8), data.len() as u32).1);
    command.0.outcome = match (aborted_by, filled) {
        (Some(host), _) if host != prepared.host && reports_aborts(prepared.backstore) => {
            Outcome::Status(status::TASK_ABORTED)
        }
        (Some(_), _) => Outcome::Aborted,
        _ if prepared.tag == 0 => {
            command.0.sense = vec![0x70, 0, 6, 0, 0, 0, 0, 10, 0, 0, 0, 0, 0x29, 0, 0, 0, 0, 0];
            Outcome::Status(status::CHECK_CONDITION)
        }
        (_, Some(len)) => Outcome::Data(status::GOOD, len),
        (_, None) => Outcome::Status(status::GOOD),
    };
    report(Event::Finished(prepared.tag));
    scheduler::notify(COMPLETION);
    DriverTask::complete(command);
    true
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct AclName(pub(crate) String);

impl AclName {
    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

pub(crate) struct Registrant {
    pub(crate) key: u64,
    pub(crate) reservation: Option<u8>,
    pub(crate) target_port: Option<u16>,
    pub(crate) protocol: u8,
    pub(crate) acl: AclName,
    pub(crate) group: GroupId,
}

impl Registrant {
    pub(crate) fn isid(&self) -> &[u8] {
        &[]
    }
}

pub(crate) struct Reservations {
    pub(crate) generation: u32,
    pub(crate) registrants: Vec<Registrant>,
}

pub(crate) struct Session<T> {
    host: usize,
    /// Each of its commands holds a reference, as does each registration.
    identity: Rc<()>,
    task: PhantomData<T>,
}

impl<T> Session<T> {
    pub(crate) fn open(host: usize) -> Self {
        Self {
            host,
            identity: Rc::new(()),
            task: PhantomData,
        }
    }

    pub(crate) fn id(&self) -> SessionId {
        SessionId(Rc::as_ptr(&self.identity).addr())
    }

    pub(crate) fn group_id(&self) -> GroupId {
        GroupId(0)
    }

    fn units(&self) -> impl Iterator<Item = LogicalUnit> + '_ {
        (0..).map_while(|lun| {
            let backstore = backstore_of(self.host, lun)?;
            let is_its = |other: &(Rc<()>, _, _)| {
                Rc::ptr_eq(&other.0, &self.identity) && other.2 == backstore
            };
            CORE.with_borrow(|core| {
                Some(LogicalUnit {
                    lun,
                    device: DeviceId(backstore as u32),
                    pass_through: backstore == BLOCKING,
                    read_only: false,
                    takes_copies: true,
                    reports_aborts: reports_aborts(backstore),
                    registered: core.registrants.iter().any(is_its),
                    attention: core.has_attention,
                })
            })
        })
    }

    pub(crate) fn find_unit(&self, wanted: impl Fn(&LogicalUnit) -> bool) -> Option<LogicalUnit> {
        self.units().find(wanted)
    }

    pub(crate) fn units_of(&self, device: DeviceId) -> impl Iterator<Item = LogicalUnit> + '_ {
        self.units().filter(move |unit| unit.device == device)
    }

    /// A backstore's name is its number.
    pub(crate) fn for_each_unit_named(&self, name: u128, visit: impl FnMut(LogicalUnit)) {
        self.units()
            .filter(|unit| u128::from(unit.device.0) == name)
            .for_each(visit);
    }

    pub(crate) fn release_reservations(&self) {}

    pub(crate) fn manage(&self, lun: u64, tmf: Tmf) -> Result {
        sys::allocate()?;
        let backstore = backstore_of(self.host, lun).ok_or(EINVAL)?;
        match tmf {
            Tmf::AbortTask(tag) => abort(self.host, |other| other.core_tag == tag),
            Tmf::LogicalUnitReset => {
                let set_resetting = |to| {
                    CORE.with_borrow_mut(|core| {
                        std::mem::replace(&mut core.resetting[backstore], to)
                    })
                };
                assert!(!set_resetting(true), "two resets met in the core");
                RESETS.set(RESETS.get() + 1);
                abort(self.host, |other| {
                    let is_preempting =
                        other.backstore == backstore && other.opcode == PERSISTENT_RESERVE_OUT;
                    assert!(!is_preempting, "a reset met PREEMPT AND ABORT in the core");
                    other.backstore == backstore
                });
                set_resetting(false);
            }
        }
        Ok(())
    }
}

impl<T> Drop for Session<T> {
    fn drop(&mut self) {
        scheduler::might_sleep();
        CORE.with_borrow_mut(|core| {
            core.registrants
                .retain(|other| !Rc::ptr_eq(&other.0, &self.identity))
        });
        assert!(
            Rc::strong_count(&self.identity) == 1 || std::thread::panicking(),
            "a session ended before its commands"
        );
    }
}

pub(crate) trait Task: Sized {
    fn sg_slices(&mut self) -> [Option<SgSlice<'_>>; 2];
    fn complete(command: Command<Self>);
}

struct Prepared {
    session: Rc<()>,
    host: usize,
    backstore: usize,
    opcode: u8,
    tag: u64,
    core_tag: u64,
    len: u32,
}

struct Inner<T> {
    task: T,
    prepared: Option<Prepared>,
    outcome: Outcome,
    sense: Vec<u8>,
}

pub(crate) struct Command<T>(Box<Inner<T>>);

impl<T> Deref for Command<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.task
    }
}

impl<T> DerefMut for Command<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.task
    }
}

impl Command<DriverTask> {
    pub(crate) fn new(task: DriverTask) -> Result<Self> {
        sys::allocate()?;
        Ok(Self(Box::new(Inner {
            task,
            prepared: None,
            outcome: Outcome::Aborted,
            sense: Vec::new(),
        })))
    }

    fn prepared(&self) -> &Prepared {
        self.0.prepared.as_ref().unwrap()
    }

    pub(crate) fn prepare(
        &mut self,
        session: &Session<DriverTask>,
        info: &CommandInfo<'_>,
    ) -> Result<Option<Transfer>> {
        scheduler::might_sleep();
        (self.0.sense, self.0.outcome) = (Vec::new(), Outcome::Status(status::CHECK_CONDITION));
        let Some(backstore) = backstore_of(session.host, info.lun) else {
            return Ok(None);
        };
        let (opcode, count) = (
            info.cdb[0],
            u32::from(u16::from_be_bytes([info.cdb[7], info.cdb[8]])),
        );
        let blocks = matches!(opcode, READ_10 | WRITE_10 | XDWRITEREAD_10);
        let len = if blocks { count * BLOCK_LEN } else { count };
        self.0.prepared = Some(Prepared {
            session: session.identity.clone(),
            host: session.host,
            backstore,
            opcode,
            tag: u32::from_be_bytes(info.cdb[2..6].try_into().unwrap()).into(),
            core_tag: info.tag,
            len,
        });
        let pass_through = backstore == BLOCKING;
        Ok(Some(Transfer {
            len,
            truncated: false,
            blocks,
            pass_through,
            len_is_offered: pass_through,
            bidirectional: pass_through,
            read_only: false,
            reports_aborts: reports_aborts(backstore),
            device: DeviceId(backstore as u32),
            device_type: 0,
        }))
    }

    pub(crate) fn submit_directly(self) -> Result<(), Self> {
        self.submit()
    }

    pub(crate) fn submit(mut self) -> Result<(), Self> {
        scheduler::might_sleep();
        scheduler::preempt();
        let Some(&Prepared {
            host,
            backstore,
            opcode,
            tag,
            len,
            ..
        }) = self.0.prepared.as_ref()
        else {
            return Err(self);
        };
        let [data_out, data_in] = self.sg_slices();
        assert_eq!(
            data_out
                .as_ref()
                .or(data_in.as_ref())
                .map_or(0, |data| data.len()),
            len as usize
        );
        for data in data_out.iter() {
            assert!(
                data.iter().step_by(511).all(|byte| *byte == tag as u8),
                "the backend got wrong data"
            );
        }
        report(Event::Started(tag));
        CORE.with_borrow_mut(|core| {
            // The only reservation command registers its own session, and preempts all others.
            if opcode == PERSISTENT_RESERVE_OUT {
                assert!(
                    !core.resetting[backstore],
                    "PREEMPT AND ABORT met a reset in the core"
                );
                let is_rival = |other: &Running| {
                    let other = other.command.prepared();
                    (other.opcode, other.backstore) == (opcode, backstore)
                };
                assert!(
                    !core.running.iter().any(is_rival),
                    "two reservation commands met in the core"
                );
                for &(_, other, _) in core
                    .registrants
                    .iter()
                    .filter(|other| other.2 == backstore && other.1 != host)
                {
                    report(Event::Preempted(tag, other));
                }
                core.registrants.retain(|other| other.2 != backstore);
                core.registrants
                    .push((self.prepared().session.clone(), host, backstore));
            }
            core.running.push(Running {
                command: self,
                aborted_by: None,
            });
        });
        if backstore == BLOCKING {
            wait_for(|running| running.command.prepared().tag == tag);
        }
        Ok(())
    }

    pub(crate) fn abandon(&mut self) {
        self.0.prepared = None;
    }

    pub(crate) fn outcome(&self) -> Outcome {
        self.0.outcome
    }

    pub(crate) fn sense_data(&self) -> &[u8] {
        &self.0.sense
    }

    pub(crate) fn data_out_left(&self) -> u32 {
        0
    }

    pub(crate) fn reservations(&self) -> Result<Option<Reservations>> {
        Ok(None)
    }

    pub(crate) fn skip_execution(&mut self) {
        unimplemented!("the simulated initiator sends no command that the driver answers itself")
    }
}
