// SPDX-License-Identifier: GPL-2.0

//! Data buffers whose segments lie among guard bytes.

use crate::iu::{Data, Segment};
use crate::rdma::{Access, Device, Region};
use anyhow::{bail, Result};
use std::{ops::Range, rc::Rc};

/// What fills a region wherever there is no data.
pub const GUARD: u8 = 0xa5;

/// Bytes that differ from those of every other call, in this run or another.
pub fn fresh(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::fill(&mut bytes);
    bytes
}

/// Fails at the first byte in which two equally long slices differ.
pub fn compare(what: &str, got: &[u8], wanted: &[u8]) -> Result<()> {
    if got == wanted {
        return Ok(());
    }
    match got.iter().zip(wanted).position(|(a, b)| a != b) {
        Some(at) => bail!(
            "{what}: byte {at} is {:02x}h, not {:02x}h",
            got[at],
            wanted[at]
        ),
        None => bail!("{what}: {} bytes, not {}", got.len(), wanted.len()),
    }
}

/// A data buffer and its indirect table.
///
/// The segments lie in descending order at odd addresses, so a target that merges or rounds them
/// hits a guard. The regions allow only the RDMA operation that 5.4.2 does.
pub struct Buffer {
    region: Region,
    places: Vec<Range<usize>>,
    pub segments: Vec<Segment>,
    /// Only a buffer of more than one segment has a table.
    table: Option<Region>,
}

impl Buffer {
    /// Where the table starts in its region. The standard asks for no alignment.
    const TABLE_OFFSET: usize = 3;

    fn new(device: &Rc<Device>, lengths: &[usize], access: Access) -> Result<Self> {
        const MARGIN: usize = 601;
        let mut end = MARGIN;
        let mut places = Vec::new();
        for len in lengths.iter().rev() {
            places.push(end..end + len);
            end = (end + len + 6) | 1;
        }
        places.reverse();
        let region = Region::new(device, end + MARGIN, access)?;
        region.write(0, &vec![GUARD; region.size()]);
        let segment = |place: &Range<usize>| match place.len() {
            // An empty segment names no memory, so it needs no valid key.
            0 => Segment::default(),
            len => Segment {
                address: region.address() + place.start as u64,
                key: region.remote_key(),
                len: len as u32,
            },
        };
        let segments: Vec<_> = places.iter().map(segment).collect();
        let table_size = Self::TABLE_OFFSET + 16 * segments.len();
        let table = (segments.len() > 1).then(|| Region::new(device, table_size, Access::Read));
        let buffer = Self {
            region,
            places,
            segments,
            table: table.transpose()?,
        };
        if buffer.table.is_some() {
            buffer.store_table(&buffer.segments);
        }
        Ok(buffer)
    }

    /// A data-in buffer with segments of these lengths.
    pub fn sink(device: &Rc<Device>, lengths: &[usize]) -> Result<Self> {
        Self::new(device, lengths, Access::Write)
    }

    /// A data-out buffer that holds `data` in segments of these lengths.
    pub fn source(device: &Rc<Device>, lengths: &[usize], data: &[u8]) -> Result<Self> {
        let buffer = Self::new(device, lengths, Access::Read)?;
        buffer.region.write(0, &buffer.image(data));
        Ok(buffer)
    }

    pub fn size(&self) -> usize {
        self.places.iter().map(Range::len).sum()
    }

    pub fn direct(&self) -> Data {
        assert_eq!(self.segments.len(), 1);
        Data::direct(self.segments[0])
    }

    /// An indirect descriptor that carries the first `carried` entries of the table.
    pub fn indirect(&self, carried: usize) -> Data {
        Data::indirect(self.table(), self.size() as u32, &self.segments[..carried])
    }

    fn table_region(&self) -> &Region {
        self.table.as_ref().expect("a buffer of several segments")
    }

    pub fn table(&self) -> Segment {
        Segment {
            address: self.table_region().address() + Self::TABLE_OFFSET as u64,
            key: self.table_region().remote_key(),
            len: 16 * self.segments.len() as u32,
        }
    }

    pub fn store_table(&self, entries: &[Segment]) {
        let bytes = Segment::list(entries);
        self.table_region().write(Self::TABLE_OFFSET, &bytes);
    }

    /// What the region holds when the buffer starts with `data` and nothing else was touched.
    fn image(&self, mut data: &[u8]) -> Vec<u8> {
        let mut image = vec![GUARD; self.region.size()];
        for place in &self.places {
            let (part, rest) = data.split_at(place.len().min(data.len()));
            image[place.start..][..part.len()].copy_from_slice(part);
            data = rest;
        }
        assert!(data.is_empty());
        image
    }

    /// The first `len` bytes of the buffer, provided that all the rest is untouched.
    pub fn take(&self, len: usize) -> Result<Vec<u8>> {
        let parts = self
            .places
            .iter()
            .map(|at| self.region.read(at.start, at.len()));
        let mut data = parts.collect::<Vec<_>>().concat();
        data.truncate(len);
        self.holds(&data).map(|()| data)
    }

    /// Requires that the buffer starts with `data`, and that no other byte of its region changed.
    pub fn holds(&self, data: &[u8]) -> Result<()> {
        let got = self.region.read(0, self.region.size());
        compare("the buffer's region", &got, &self.image(data))
    }

    pub fn untouched(&self) -> Result<()> {
        self.holds(&[])
    }
}
