// SPDX-License-Identifier: GPL-2.0

//! Reads the big-endian fields of an IU, in the order of its table.

/// The fields that have yet to be read. Each method gives `None` if too few bytes are left.
pub(super) struct Wire<'a>(&'a [u8]);

macro_rules! integers {
    ($($integer:ident),*) => {$(
        #[inline(always)]
        pub(super) fn $integer(&mut self) -> Option<$integer> {
            self.bytes().map($integer::from_be_bytes)
        }
    )*};
}

impl<'a> Wire<'a> {
    /// Takes the first `LEN` of `bytes`. With the length known, the compiler checks it only here.
    #[inline(always)]
    pub(super) fn new<const LEN: usize>(bytes: &'a [u8]) -> Option<Self> {
        Some(Self(bytes.first_chunk::<LEN>()?))
    }

    /// Passes over reserved bytes.
    #[inline(always)]
    pub(super) fn skip<const LEN: usize>(&mut self) -> Option<&mut Self> {
        self.bytes::<LEN>()?;
        Some(self)
    }

    #[inline(always)]
    fn bytes<const LEN: usize>(&mut self) -> Option<[u8; LEN]> {
        let (field, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*field)
    }

    integers!(u8, u16, u32, u64, u128);
}
