// SPDX-License-Identifier: GPL-2.0

//! Big-endian fields at byte offsets, as the standards' tables give them.

/// Reads the field of `len` bytes at `offset`.
pub fn get(bytes: &[u8], offset: usize, len: usize) -> u64 {
    let field = &bytes[offset..offset + len];
    field
        .iter()
        .fold(0, |sum, &byte| (sum << 8) | u64::from(byte))
}

/// Writes the low `len` bytes of `value` at `offset`.
pub fn put(bytes: &mut [u8], offset: usize, len: usize, value: u64) {
    bytes[offset..offset + len].copy_from_slice(&value.to_be_bytes()[8 - len..]);
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// Formats the start of `bytes` for a message.
pub fn hex(bytes: &[u8]) -> String {
    let words = bytes.chunks(4).take(32);
    let words = words.map(|word| word.iter().map(|byte| format!("{byte:02x}")));
    let words: Vec<String> = words.map(Iterator::collect).collect();
    format!("[{} bytes: {}]", bytes.len(), words.join(" "))
}
