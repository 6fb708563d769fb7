// SPDX-License-Identifier: GPL-2.0

use crate::{
    base::budget::Budget,
    engine::{
        command_state::CommandEvent,
        request_table::{Abort, BadTransition, Extent, RequestTable, Scope, Slot},
        throttle::Throttle,
    },
    lio::DeviceId,
    proto::{
        descriptor::{Descriptor, Span},
        request::{Lun, Origin, SrpCmd, TaskAttribute, Violation},
    },
    tests::{events, for_all},
};

const LIMIT: u32 = 8;

fn table() -> RequestTable {
    RequestTable::new(
        LIMIT as u16,
        &Budget::new(usize::MAX, None).unwrap(),
        &Throttle::new().unwrap(),
    )
    .unwrap()
}

/// Admits a command. Those with odd tags are for LUN 1, and those from tag 100 up are writes.
fn admit(table: &mut RequestTable, tag: u64, attribute: TaskAttribute) -> Result<Slot, Violation> {
    let span = Span { start: 32, len: 16 };
    table.admit(Some(&SrpCmd {
        origin: Origin {
            tag,
            ..Origin::default()
        },
        lun: Lun(tag % 2),
        attribute,
        cdb: span,
        data_out: if tag < 100 {
            Descriptor::Absent
        } else {
            Descriptor::Immediate(span)
        },
        data_in: Descriptor::Absent,
    }))
}

fn of_lun(lun: u64) -> Scope {
    Scope {
        lun: Some(Lun(lun)),
        ..Scope::default()
    }
}

/// Plays the initiator's side of 5.3 against any order of events.
#[test]
fn credits_are_conserved() {
    for_all(events(8, 200), |events| {
        let (mut table, mut slots, mut request_limit) = (table(), Vec::new(), LIMIT);
        for (event, pick) in events {
            match (event, usize::from(pick).checked_rem(slots.len())) {
                (0..=2, _) => {
                    let admitted = admit(&mut table, pick.into(), TaskAttribute::Simple);
                    assert_eq!(admitted.is_ok(), request_limit > 0);
                    request_limit = request_limit.saturating_sub(1);
                    slots.extend(admitted);
                }
                (3, Some(index)) => _ = table.advance(&slots[index], CommandEvent::Prepare),
                (4, Some(index)) => {
                    let slot = slots.swap_remove(index);
                    table.advance(&slot, CommandEvent::ReportAbort).unwrap();
                    table.retire(slot, CommandEvent::Answer).unwrap();
                    request_limit += table.repay();
                }
                (5, _) => {
                    let how = [Abort::Silent, Abort::WithStatus][usize::from(pick / 128)];
                    table.abort(of_lun((pick % 2).into()), how);
                }
                (6, Some(index)) if table.is_aborted(&slots[index]) => {
                    if table.take_abort_with_status(&slots[index]).is_none() {
                        let slot = slots.swap_remove(index);
                        table.retire(slot, CommandEvent::Discard).unwrap();
                    }
                }
                _ => request_limit += table.repay(),
            }
            assert_eq!(table.request_limit(), request_limit);
            assert_eq!(table.outstanding() as usize, slots.len());
            assert_eq!(request_limit + table.owed() + slots.len() as u32, LIMIT);
        }
        for slot in slots {
            table.retire(slot, CommandEvent::Discard).unwrap();
        }
        assert_eq!((request_limit + table.repay(), table.started()), (LIMIT, 0));
    });
}

/// Holds the table's counts against the rules of SAM, applied to all outstanding commands.
#[test]
fn a_command_may_start_exactly_when_the_attributes_on_its_lun_allow() {
    use TaskAttribute::*;

    for_all(events(6, 100), |events| {
        let (mut table, mut commands) = (table(), Vec::<(Slot, u64, TaskAttribute, bool)>::new());
        for (event, pick) in events {
            match (event, usize::from(pick).checked_rem(commands.len())) {
                (0..=2, _) => {
                    let attribute = [Simple, Ordered, HeadOfQueue][usize::from(event)];
                    let lun = u64::from(pick % 2);
                    let slot = admit(&mut table, lun, attribute);
                    commands.extend(slot.map(|slot| (slot, lun, attribute, false)));
                }
                (3, Some(index)) if !commands[index].3 && table.may_start(&commands[index].0) => {
                    table
                        .advance(&commands[index].0, CommandEvent::Prepare)
                        .unwrap();
                    commands[index].3 = true;
                }
                (_, Some(index)) => table
                    .retire(commands.remove(index).0, CommandEvent::Discard)
                    .unwrap(),
                _ => {}
            }
            for (place, (slot, lun, attribute, started)) in commands.iter().enumerate() {
                let mut others = commands
                    .iter()
                    .enumerate()
                    .filter(|(_, other)| other.1 == *lun);
                let blocked = others.any(|(other_place, other)| match attribute {
                    Ordered => other_place < place || other.2 == HeadOfQueue,
                    Simple => other_place < place && other.2 == Ordered,
                    _ => false,
                });
                assert!(*started || table.may_start(slot) != blocked);
            }
        }
    });
}

#[test]
fn an_abort_spares_other_units_and_later_commands() {
    let mut table = table();
    let slots = [2, 3, 4].map(|tag| admit(&mut table, tag, TaskAttribute::Simple).unwrap());
    let before = Some(2);
    table.abort(
        Scope {
            before,
            ..of_lun(0)
        },
        Abort::Silent,
    );
    assert_eq!(
        slots.each_ref().map(|slot| table.is_aborted(slot)),
        [true, false, false]
    );
}

#[test]
fn a_nexus_is_told_only_of_aborts_that_were_not_its_own() {
    let mut table = table();
    let slots = [1, 2, 3].map(|tag| admit(&mut table, tag, TaskAttribute::Simple).unwrap());
    let tagged = |tag| Scope {
        tag: Some(tag),
        ..Scope::default()
    };
    table.abort(tagged(1), Abort::Silent);
    table.abort(Scope::default(), Abort::WithStatus);
    table.abort(tagged(3), Abort::Silent);
    let told = slots.map(|slot| table.take_abort_with_status(&slot).map(|origin| origin.tag));
    assert_eq!(told, [None, Some(2), None]);
}

#[test]
fn only_submitted_commands_count_as_being_in_the_backend() {
    let mut table = table();
    let slots =
        [102, 104, 3, 101].map(|tag| admit(&mut table, tag, TaskAttribute::Simple).unwrap());
    for slot in &slots {
        table.advance(slot, CommandEvent::Prepare).unwrap();
    }
    for slot in &slots[..3] {
        table.advance(slot, CommandEvent::Execute).unwrap();
    }
    assert_eq!(table.executing_and_aborted(of_lun(0), 0), None);
    table.abort(Scope::default(), Abort::Silent);
    let next = |lun, from| table.executing_and_aborted(of_lun(lun), from);
    assert_eq!(
        [next(0, 0), next(0, 1), next(1, 3)],
        [Some(slots[0].serial()), Some(slots[1].serial()), None]
    );
}

#[test]
fn a_command_cannot_skip_a_step_but_its_credit_comes_back() {
    let mut table = table();
    let slot = admit(&mut table, 1, TaskAttribute::Simple).unwrap();
    for event in [
        CommandEvent::Execute,
        CommandEvent::ReadsCompleted,
        CommandEvent::Discard,
    ] {
        assert_eq!(table.advance(&slot, event), Err(BadTransition));
    }
    assert_eq!(table.retire(slot, CommandEvent::Answer), Err(BadTransition));
    assert_eq!((table.outstanding(), table.owed()), (0, 1));
}

#[test]
fn a_command_starts_once_however_often_it_returns_to_the_worker() {
    let mut table = table();
    let [slot, other] = [7, 8].map(|tag| admit(&mut table, tag, TaskAttribute::Ordered).unwrap());
    assert_eq!((table.sequence(), table.tag(&slot)), (2, 7));
    table.advance(&other, CommandEvent::ReportAbort).unwrap();
    for event in [
        CommandEvent::Prepare,
        CommandEvent::WaitForMemory,
        CommandEvent::Prepare,
    ] {
        table.advance(&slot, event).unwrap();
        assert_eq!(table.started(), 1);
    }
    table.abort(of_lun(1), Abort::Silent);
    assert!(table.has_aborted(of_lun(1)) && !table.has_aborted(of_lun(0)));
    table.retire(slot, CommandEvent::Discard).unwrap();
    assert!(!table.has_aborted(of_lun(1)));
}

#[test]
fn a_command_is_timed_from_its_arrival_and_from_its_execution() {
    let mut table = table();
    let function = table.admit(None).unwrap();
    table.set_time(100);
    let slot = admit(&mut table, 7, TaskAttribute::Simple).unwrap();
    table.set_time(130);
    table.advance(&slot, CommandEvent::Prepare).unwrap();
    assert_eq!(table.executing(1), None);
    table.set_time(150);
    table.advance(&slot, CommandEvent::Execute).unwrap();
    table.set_time(190);
    assert_eq!(table.executing(1), Some((Lun(1), 7, 150)));
    assert_eq!(table.age_of_command(&slot), Some(90));
    assert_eq!(table.age_of_command(&function), None);
}

#[test]
fn a_unit_is_running_only_while_a_started_command_needs_no_buffer() {
    let mut table = table();
    let running = |table: &RequestTable| [0, 1].map(|lun| table.has_running(Lun(lun)));
    let slot = admit(&mut table, 1, TaskAttribute::Simple).unwrap();
    assert_eq!(running(&table), [false; 2]);
    for event in [
        CommandEvent::Prepare,
        CommandEvent::WaitForMemory,
        CommandEvent::Prepare,
    ] {
        table.advance(&slot, event).unwrap();
        assert_eq!(running(&table), [false; 2]);
    }
    table.advance(&slot, CommandEvent::Execute).unwrap();
    assert_eq!(running(&table), [false, true]);
    table.retire(slot, CommandEvent::Discard).unwrap();
    assert_eq!(running(&table), [false; 2]);
}

#[test]
fn a_write_is_old_from_its_age_or_the_close_until_it_is_back() {
    let all = Budget::new(usize::MAX, None).unwrap();
    let mut table = RequestTable::new(LIMIT as u16, &all, &Throttle::new().unwrap()).unwrap();
    let blocks = |device, first, end| Extent {
        device: DeviceId(device),
        first,
        end,
    };
    let slots = [blocks(0, 8, 16), Extent::whole(DeviceId(1))].map(|extent| {
        let slot = admit(&mut table, 100, TaskAttribute::Simple).unwrap();
        table.advance(&slot, CommandEvent::Prepare).unwrap();
        table.advance(&slot, CommandEvent::Execute).unwrap();
        table.begin_write(&slot, extent);
        slot
    });
    let probes = [
        blocks(0, 0, 8),
        blocks(0, 15, 17),
        blocks(0, 16, 17),
        blocks(1, 9, 10),
    ];
    let mut in_the_way_at = |now, age| {
        table.set_time(now);
        table.mark_old_writes(age);
        (
            probes.map(|probe| table.has_old_write(&probe, (0, 0))),
            all.used(),
        )
    };
    assert_eq!(in_the_way_at(9, Some(10)), ([false; 4], 0));
    assert_eq!(
        in_the_way_at(10, Some(10)),
        ([false, true, false, false], 1)
    );
    assert_eq!(in_the_way_at(10, None), ([false, true, false, true], 2));
    assert_eq!(
        [&slots[0], &slots[0]].map(|slot| table.end_write(slot)),
        [true, false]
    );
    assert_eq!(
        (table.has_old_write(&probes[1], (0, 0)), all.used()),
        (false, 1)
    );
}
