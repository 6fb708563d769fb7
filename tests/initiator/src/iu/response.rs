// SPDX-License-Identifier: GPL-2.0

//! SRP_RSP (6.9).

use super::RSP;
use crate::scsi::{self, Sense};
use crate::wire::{get, hex, is_zero};
use anyhow::{bail, ensure, Result};
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Residual {
    None,
    Under(usize),
    Over(usize),
}

pub struct Response {
    pub bytes: Vec<u8>,
    pub tag: u64,
    pub solicited: bool,
    pub status: u8,
    pub data_out: Residual,
    pub data_in: Residual,
    /// RSP_CODE, if there is response data.
    pub code: Option<u8>,
    pub sense: Vec<u8>,
}

impl Response {
    // RSP_CODE values, from table 24.
    pub const COMPLETE: u8 = 0;
    pub const FIELDS_INVALID: u8 = 2;
    pub const NOT_SUPPORTED: u8 = 4;
    pub const FAILED: u8 = 5;

    /// Refuses only what cannot be understood. [`Response::well_formed`] is stricter.
    pub fn parse(bytes: Vec<u8>) -> Result<Self> {
        let shown = || hex(&bytes);
        ensure!(
            bytes.len() >= 36 && bytes[0] == RSP,
            "not an SRP_RSP: {}",
            shown()
        );
        let flags = bytes[18];
        let field = |offset| get(&bytes, offset, 4) as usize;
        let residual = |bits: u8, offset| match bits & 3 {
            0 => Ok(Residual::None),
            1 => Ok(Residual::Over(field(offset))),
            2 => Ok(Residual::Under(field(offset))),
            _ => bail!("both overflow and underflow: {}", shown()),
        };
        let data_len = if flags & 1 != 0 { field(32) } else { 0 };
        let sense_len = if flags & 2 != 0 { field(28) } else { 0 };
        ensure!(
            (flags & 1 == 0 || data_len == 4) && 36 + data_len + sense_len <= bytes.len(),
            "bad list lengths: {}",
            shown()
        );
        Ok(Self {
            tag: get(&bytes, 8, 8),
            solicited: bytes[1] & 1 != 0,
            status: bytes[19],
            data_out: residual(flags >> 2, 20)?,
            data_in: residual(flags >> 4, 24)?,
            code: (data_len != 0).then(|| bytes[39]),
            sense: bytes[36 + data_len..][..sense_len].to_vec(),
            bytes,
        })
    }

    /// Checks the rules of 6.9 that hold for every response.
    pub fn well_formed(&self) -> Result<()> {
        let iu = &self.bytes;
        let data_len = if self.code.is_some() { 4 } else { 0 };
        let reserved = [iu[1] & !1, iu[2], iu[3], iu[16], iu[17], iu[18] & 0xc0];
        ensure!(is_zero(&reserved), "reserved bits are set in {self}");
        ensure!(
            iu.len() == 36 + data_len + self.sense.len(),
            "longer than its fields: {self}"
        );
        ensure!(
            self.sense.len() % 4 == 0,
            "the sense length is not a multiple of four in {self}"
        );
        ensure!(
            self.code.is_none() || (self.status == scsi::GOOD && is_zero(&iu[36..39])),
            "response data with a status or reserved bits: {self}"
        );
        ensure!(
            self.status != scsi::CHECK_CONDITION || Sense::parse(&self.sense).is_some(),
            "CHECK CONDITION without sense data: {self}"
        );
        Ok(())
    }

    pub fn succeeded(&self) -> bool {
        self.status == scsi::GOOD && self.code.unwrap_or(0) == 0
    }

    /// Requires GOOD with no residual.
    pub fn good(&self) -> Result<()> {
        self.good_with(Residual::None, Residual::None)
    }

    pub fn good_with(&self, data_out: Residual, data_in: Residual) -> Result<()> {
        ensure!(self.succeeded(), "wanted GOOD, got {self}");
        self.residuals(data_out, data_in)
    }

    pub fn residuals(&self, data_out: Residual, data_in: Residual) -> Result<()> {
        ensure!(
            (self.data_out, self.data_in) == (data_out, data_in),
            "wanted residuals {data_out:?} out and {data_in:?} in, got {self}"
        );
        Ok(())
    }

    /// Requires CHECK CONDITION with the sense key `key`, and returns the sense.
    pub fn check_condition(&self, key: u8) -> Result<Sense> {
        match Sense::parse(&self.sense) {
            Some(sense) if self.status == scsi::CHECK_CONDITION && sense.key == key => Ok(sense),
            _ => bail!("wanted CHECK CONDITION with sense key {key}, got {self}"),
        }
    }

    pub fn illegal_request(&self) -> Result<()> {
        self.check_condition(scsi::ILLEGAL_REQUEST).map(drop)
    }

    /// Requires response data with `code`.
    pub fn has_code(&self, code: u8) -> Result<()> {
        ensure!(
            self.code == Some(code) && self.status == scsi::GOOD,
            "wanted RSP_CODE {code}, got {self}"
        );
        Ok(())
    }
}

impl fmt::Display for Response {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SRP_RSP tag {:x} status {:02x}h", self.tag, self.status)?;
        if let Some(code) = self.code {
            write!(f, " RSP_CODE {code}")?;
        }
        if let Some(Sense { key, code }) = Sense::parse(&self.sense) {
            write!(f, " sense {key:x}/{code:04x}")?;
        }
        write!(f, " out {:?} in {:?} ", self.data_out, self.data_in)?;
        f.write_str(&hex(&self.bytes[..self.bytes.len().min(56)]))
    }
}
