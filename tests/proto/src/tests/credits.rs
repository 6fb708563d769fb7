// SPDX-License-Identifier: GPL-2.0

use super::for_all;
use crate::proto::{
    descriptor::{Descriptor, Span},
    ledger::{Entry, Ledger, Scope, Ticket},
    request::{Attribute, Command, Origin, Violation},
    scsi::Lun,
};
use proptest::prelude::*;

const LIMIT: u32 = 8;

fn ledger() -> Ledger<Vec<Entry>> {
    Ledger::new(vec![Entry::default(); LIMIT as usize])
}

fn admit(
    ledger: &mut Ledger<Vec<Entry>>,
    tag: u64,
    attribute: Attribute,
) -> Result<Ticket, Violation> {
    ledger.admit(Some(&Command {
        origin: Origin {
            tag,
            ..Origin::default()
        },
        lun: Lun(tag % 2),
        attribute,
        cdb: Span { start: 32, len: 16 },
        data_out: Descriptor::Absent,
        data_in: Descriptor::Absent,
    }))
}

/// Plays the initiator's side of 5.3 against any order of events.
#[test]
fn credits_are_conserved() {
    for_all(
        prop::collection::vec((0..8u8, any::<u8>()), 0..200),
        |events| {
            let (mut ledger, mut tickets, mut request_limit) = (ledger(), Vec::new(), LIMIT);
            for (event, pick) in events {
                let index = usize::from(pick).checked_rem(tickets.len());
                match (event, index) {
                    (0..=2, _) => {
                        let admitted = admit(&mut ledger, pick.into(), Attribute::Simple);
                        assert_eq!(admitted.is_ok(), request_limit > 0);
                        request_limit = request_limit.saturating_sub(1);
                        tickets.extend(admitted);
                    }
                    (3, Some(index)) => ledger.start(&tickets[index]),
                    (4, Some(index)) => {
                        ledger.retire(tickets.swap_remove(index));
                        request_limit += ledger.repay();
                    }
                    (5, _) => {
                        let lun = Some(Lun((pick % 2).into()));
                        ledger.abort(
                            Scope {
                                lun,
                                ..Scope::default()
                            },
                            pick > 127,
                        );
                    }
                    (6, Some(index)) if ledger.is_aborted(&tickets[index]) => {
                        let announced = ledger.discard(tickets.swap_remove(index));
                        tickets.extend(announced.map(|(ticket, _)| ticket));
                    }
                    _ => request_limit += ledger.repay(),
                }
                assert_eq!(ledger.granted(), request_limit);
                assert_eq!(ledger.outstanding() as usize, tickets.len());
                assert_eq!(request_limit + ledger.owed() + tickets.len() as u32, LIMIT);
            }
            tickets.into_iter().for_each(|ticket| ledger.retire(ticket));
            assert_eq!(
                (request_limit + ledger.repay(), ledger.started()),
                (LIMIT, 0)
            );
        },
    );
}

#[test]
fn an_ordered_command_runs_alone() {
    let mut ledger = ledger();
    let simple = admit(&mut ledger, 1, Attribute::Simple).unwrap();
    let ordered = admit(&mut ledger, 2, Attribute::Ordered).unwrap();
    ledger.start(&simple);
    assert!(!ledger.may_start(Attribute::Ordered));
    ledger.retire(simple);
    assert!(ledger.may_start(Attribute::Ordered));
    ledger.start(&ordered);
    assert!(!ledger.may_start(Attribute::Simple) && ledger.may_start(Attribute::HeadOfQueue));
    ledger.retire(ordered);
    assert!(ledger.may_start(Attribute::Simple));
}

#[test]
fn an_abort_spares_other_units_and_later_commands() {
    let mut ledger = ledger();
    let tickets = [2, 3, 4].map(|tag| admit(&mut ledger, tag, Attribute::Simple).unwrap());
    ledger.abort(
        Scope {
            lun: Some(Lun(0)),
            tag: None,
            before: Some(2),
        },
        false,
    );
    assert_eq!(
        tickets.each_ref().map(|t| ledger.is_aborted(t)),
        [true, false, false]
    );
}

#[test]
fn a_nexus_is_told_only_of_aborts_that_were_not_its_own() {
    let mut ledger = ledger();
    let [own, foreign] = [1, 2].map(|tag| admit(&mut ledger, tag, Attribute::Simple).unwrap());
    ledger.abort(
        Scope {
            tag: Some(1),
            ..Scope::default()
        },
        false,
    );
    ledger.abort(Scope::default(), true);
    assert!(ledger.discard(own).is_none());
    assert_eq!(
        ledger.discard(foreign).map(|(_, origin)| origin.tag),
        Some(2)
    );
}
