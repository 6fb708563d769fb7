// SPDX-License-Identifier: GPL-2.0

//! The disconnect-reconnect mode page (7.2).
//!
//! The page describes the transport, so no unit that the target core emulates has it. A MODE SENSE
//! that asks for it runs as one for all pages, which gets the unit's header and all of its checks,
//! and the page is then edited into the result. None of its fields can be changed.
//!
//! A pass-through device has pages of its own, so its commands are left alone.

use super::{
    opcode,
    Cdb,
    Emulation,
    NOTHING, //
};
use crate::{
    base::put,
    engine::{
        Command,
        Session,
        Task, //
    },
    lio::LogicalUnit,
    proto::{
        AdditionalSense,
        Lun, //
    }, //
};

const PAGE: u8 = 0x02;
const ALL_PAGES: u8 = 0x3f;
const PAGE_LEN: usize = 16;
/// The only page that comes before this one in a list, since page 00h comes last.
const PREVIOUS_PAGE: u8 = 0x01;
const ALL_SUBPAGES: u8 = 0xff;
/// The SPF and PS bits, which share a byte with the page code.
const SUBPAGE_FORMAT: u8 = 0x40;
const SAVEABLE: u8 = 0x80;
/// The PF bit of MODE SELECT.
const PAGE_FORMAT: u8 = 0x10;
/// A value of the PC field of MODE SENSE.
const CHANGEABLE_VALUES: u8 = 1;

pub(super) const EMULATION: Emulation = Emulation {
    before_parsing: widen,
    before_submission: select,
    after_completion: insert,
    ..NOTHING
};

fn widen(session: &Session, lun: Lun, cdb: &mut Cdb) {
    let mut wide = *cdb;
    let has_own_pages = |unit: &LogicalUnit| unit.lun == lun.0 && unit.pass_through;
    if ModeSense::intercept(&mut wide).is_some() && session.find_unit(has_own_pages).is_none() {
        *cdb = wide;
    }
}

fn insert(task: &mut Task, len: u32) -> u32 {
    let (mut cdb, burst) = (*task.cdb(), task.channel().params.max_rdma_len);
    match ModeSense::intercept(&mut cdb) {
        Some(sense) if !task.is_passed_through() => {
            sense.edit(task.data_in_start(), len as usize, burst) as u32
        }
        _ => len,
    }
}

/// Keeps a MODE SELECT of the page from the backend. The core still makes its checks on it.
fn select(_: &Session, mut command: Command) -> Option<Command> {
    let select = ModeSelect::recognise(command.cdb()).filter(|_| !command.is_passed_through());
    let burst = command.channel().params.max_rdma_len;
    match select.map(|select| select.selects_page(command.data_out_start(), burst)) {
        Some(Err(sense)) => return command.fail(sense.into()),
        Some(Ok(true)) => command.skip_execution(),
        _ => {}
    }
    Some(command)
}

/// The page, for a target whose longest RDMA operation has `burst` bytes.
fn page(burst: u32) -> [u8; PAGE_LEN] {
    // A limit that is too large for the field is reported as zero, which means no limit.
    let burst = u16::try_from(burst / 512).unwrap_or(0);
    let mut page = [0; PAGE_LEN];
    put(&mut page, 0, &[PAGE, (PAGE_LEN - 2) as u8]);
    put(&mut page, 10, &burst.to_be_bytes());
    page
}

/// Where the pages begin in a mode parameter list, if it holds a whole header.
fn pages_offset(ten: bool, data: &[u8]) -> Option<usize> {
    match *data {
        [_, _, _, _, _, _, high, low, ..] if ten => {
            usize::from(u16::from_be_bytes([high, low])).checked_add(8)
        }
        [_, _, _, len, ..] if !ten => usize::from(len).checked_add(4),
        _ => None,
    }
}

/// A MODE SENSE whose result must have the page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ModeSense {
    ten: bool,
    alone: bool,
    changeable: bool,
    allocation: u16,
}

impl ModeSense {
    /// If `cdb` asks for the page, rewrites it into one that the logical unit can answer.
    pub(crate) fn intercept(cdb: &mut [u8]) -> Option<Self> {
        let (ten, code, subpage, allocation) = match *cdb {
            [opcode::MODE_SENSE_6, _, code, subpage, len, ..] => (false, code, subpage, [0, len]),
            [opcode::MODE_SENSE_10, _, code, subpage, _, _, _, high, low, ..] => {
                (true, code, subpage, [high, low])
            }
            _ => return None,
        };
        let alone = code & ALL_PAGES == PAGE;
        if !(alone || code & ALL_PAGES == ALL_PAGES) || !matches!(subpage, 0 | ALL_SUBPAGES) {
            return None;
        }
        if alone {
            put(cdb, 2, &[code | ALL_PAGES, 0]);
            put(cdb, if ten { 7 } else { 3 }, &[0, 0xff]);
        }
        Some(Self {
            ten,
            alone,
            changeable: code >> 6 == CHANGEABLE_VALUES,
            allocation: u16::from_be_bytes(allocation),
        })
    }

    /// Edits the `len` bytes at the start of `buffer`, and returns their new length.
    ///
    /// A list that is malformed, or has no room for the page, stays as it is.
    pub(crate) fn edit(&self, buffer: &mut [u8], len: usize, burst: u32) -> usize {
        let burst = if self.changeable { 0 } else { burst };
        let len = self.try_edit(buffer, len, &page(burst)).unwrap_or(len);
        len.min(self.allocation.into())
    }

    fn try_edit(&self, buffer: &mut [u8], len: usize, page: &[u8; PAGE_LEN]) -> Option<usize> {
        let data = buffer.get(..len)?;
        let whole_len = match *data {
            [high, low, ..] if self.ten => {
                usize::from(u16::from_be_bytes([high, low])).checked_add(2)?
            }
            [count, ..] if !self.ten => usize::from(count).checked_add(1)?,
            _ => return None,
        };
        let len = len.min(whole_len);
        let start = pages_offset(self.ten, data).unwrap_or(len);
        let (at, len, whole_len) = if self.alone {
            (start, start, start)
        } else {
            let at = insertion_point(data.get(..len)?, start)?;
            (at, len, whole_len)
        };

        let (new_len, whole_len) = (len.checked_add(PAGE_LEN)?, whole_len.checked_add(PAGE_LEN)?);
        buffer.get(..new_len)?;
        if self.ten {
            let field = u16::try_from(whole_len.checked_sub(2)?).ok()?;
            put(buffer, 0, &field.to_be_bytes());
        } else {
            put(buffer, 0, &[u8::try_from(whole_len.checked_sub(1)?).ok()?]);
        }
        // Carrying the page through the rest of the list moves the rest up by its length.
        let mut carried = *page;
        for chunk in buffer.get_mut(at..new_len)?.chunks_mut(PAGE_LEN) {
            for (byte, carried) in chunk.iter_mut().zip(&mut carried) {
                core::mem::swap(byte, carried);
            }
        }
        Some(new_len)
    }
}

/// Where the page belongs in a list in ascending order; `None` if the list has it already.
fn insertion_point(data: &[u8], mut at: usize) -> Option<usize> {
    loop {
        let len = match *data.get(at..).unwrap_or_default() {
            [code, ..] if code & !SAVEABLE == PAGE => return None,
            [code, _, high, low, ..] if code & !SAVEABLE == SUBPAGE_FORMAT | PREVIOUS_PAGE => {
                usize::from(u16::from_be_bytes([high, low])).checked_add(4)?
            }
            [code, len, ..] if code & !SAVEABLE == PREVIOUS_PAGE => {
                usize::from(len).checked_add(2)?
            }
            [code, ..] if code & ALL_PAGES == PREVIOUS_PAGE => data.len(),
            _ => return Some(at.min(data.len())),
        };
        at = at.checked_add(len)?;
    }
}

/// A MODE SELECT of pages in the standard format.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ModeSelect {
    ten: bool,
}

impl ModeSelect {
    pub(crate) fn recognise(cdb: &[u8]) -> Option<Self> {
        match *cdb {
            [code @ (opcode::MODE_SELECT_6 | opcode::MODE_SELECT_10), flags, ..]
                if flags & PAGE_FORMAT != 0 =>
            {
                Some(Self {
                    ten: code == opcode::MODE_SELECT_10,
                })
            }
            _ => None,
        }
    }

    /// Whether the parameter list is for this page. It is an error unless it changes nothing.
    pub(crate) fn selects_page(&self, data: &[u8], burst: u32) -> Result<bool, AdditionalSense> {
        let pages = pages_offset(self.ten, data).and_then(|at| data.get(at..));
        match pages {
            Some(pages @ [code, rest @ ..]) if code & !SAVEABLE == PAGE => {
                let [_, current @ ..] = page(burst);
                if pages.len() < PAGE_LEN {
                    Err(AdditionalSense::PARAMETER_LIST_LENGTH)
                } else if rest == current {
                    Ok(true)
                } else {
                    Err(AdditionalSense::INVALID_FIELD_IN_PARAMETERS)
                }
            }
            _ => Ok(false),
        }
    }
}
