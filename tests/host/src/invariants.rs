// SPDX-License-Identifier: GPL-2.0

//! One function for each parser. It takes any bytes, and panics if the result is wrong.
//!
//! Both the property tests and the fuzzers call these.

use crate::{
    base::Escaped,
    lio::DataDirection,
    proto::{
        descriptor::{self, Descriptor, Segment, Segments, Span},
        discovery::IoController,
        login::{ConnectionManager, Immediate, Login, LoginParams},
        name::{self, Guid, Name},
        plan::Plan,
        request::Request,
        MAX_SEGMENTS, MAX_TRANSFER,
    },
    scsi::{
        buffers::{CommandBuffers, TransferLength},
        mode_page::{ModeSelect, ModeSense},
    },
};

pub(crate) const CONTROLLER: IoController = IoController {
    is_present: true,
    guid: Guid(0x0002_c903_00ab_cdef),
    vendor: 0x02c9,
    device: 0x1017,
    version: 1,
    channels: 4096,
    credits: 128,
    read_depth: 16,
    request_len: 8276,
    rdma_len: 65536,
};

pub(crate) fn params(immediate: Immediate) -> LoginParams {
    LoginParams {
        request_len: 8276,
        response_len: 256,
        immediate,
        multi_channel: false,
        solicit_logout: false,
        solicit_credit: false,
        solicit_event: false,
    }
}

/// Terms that are granted can be kept.
pub fn login(data: &[u8]) {
    for cm in [ConnectionManager::Ib, ConnectionManager::Rdma] {
        let tag = cm.tag(data);
        let params = Login::parse(cm, data).and_then(|login| {
            assert_eq!(login.tag, tag);
            login.negotiate(Guid(0), 8276)
        });
        match params {
            Ok(params) => {
                assert!((64..=8276).contains(&params.request_len));
                let offset = params.immediate.offset().unwrap_or(48);
                assert!((48..=params.request_len).contains(&offset));
                assert_eq!(params.acceptance(tag, 128, true)[8..16], tag.to_be_bytes());
            }
            Err(why) => assert_eq!(why.rejection(tag)[4..6], [0, 1], "{why}"),
        }
    }
}

/// Whatever parses lies within the IU, and no command gets buffers that it cannot fill.
pub fn request(iu: &[u8]) {
    let within = |span: Span| assert_eq!(span.of(iu).len(), span.len as usize);
    let forms = [
        Immediate::Never,
        Immediate::Counted(68),
        Immediate::Implied(80),
    ];
    for immediate in forms {
        let parsed = Request::parse(iu, &params(immediate));
        let Ok(Request::Command(command)) = parsed else {
            continue;
        };
        within(command.cdb);
        for buffer in [command.data_out, command.data_in] {
            match buffer {
                Descriptor::Indirect { partial, .. } => within(partial),
                Descriptor::Immediate(span) => {
                    within(span);
                    assert_eq!(Some(span.start), immediate.offset());
                }
                _ => {}
            }
            if let Ok(Segments::Remote(table)) = buffer.segments() {
                assert!((16..=16 * MAX_SEGMENTS).contains(&(table.len as usize)));
            }
        }
        let buffers = CommandBuffers {
            cdb: command.cdb.of(iu),
            out_len: command.data_out.len(),
            in_len: command.data_in.len(),
        };
        sizes_suit(&buffers, command.origin.tag as u32);
    }
}

fn sizes_suit(buffers: &CommandBuffers<'_>, len: u32) {
    buffers.is_complete();
    let opaque = |bidirectional| TransferLength::PassThrough { bidirectional };
    for length in [
        TransferLength::Blocks(len),
        TransferLength::Parameters(len),
        opaque(true),
        opaque(false),
    ] {
        let Ok(sizes) = buffers.lengths(length) else {
            continue;
        };
        assert!(sizes.data_out <= buffers.out_len);
        assert!(sizes.data_out.max(sizes.data_in) <= MAX_TRANSFER);
        assert!(
            sizes.data_in == 0
                || matches!(buffers.direction(), DataDirection::In | DataDirection::Both)
        );
    }
}

/// A table that passes its check can be planned, whatever the limits in its last bytes.
pub fn table(data: &[u8]) {
    let Some((table, &[bytes, share])) = data.split_last_chunk() else {
        return;
    };
    let segments: Vec<_> = Segment::list(table).collect();
    let sum: u64 = segments.iter().map(|s| u64::from(s.len)).sum();
    let passes = descriptor::check(&segments, sum as u32).is_ok();
    let ends_fit = |s: &Segment| u128::from(s.address) + u128::from(s.len) <= 1 << 64;
    assert_eq!(passes, sum < 1 << 32 && segments.iter().all(ends_fit));
    if passes {
        let len = sum.min(1 << 20) * u64::from(share) / 255;
        plan_covers(&segments, len as u32, 512 << (bytes % 16));
    }
}

/// The plan moves each of the first `len` bytes once, in order, and within the limits.
pub(crate) fn plan_covers(segments: &[Segment], len: u32, most: u32) {
    let mut remaining = segments.iter().copied().filter(|s| s.len != 0);
    let (mut plan, mut done, mut current) = (Plan::new(len), 0, None::<Segment>);
    while !plan.is_done() {
        let piece = plan.next(segments, most).expect("the plan got stuck");
        let segment = current.or_else(|| remaining.next()).unwrap();
        assert_eq!((piece.address, piece.key), (segment.address, segment.key));
        assert!((1..=segment.len.min(most)).contains(&piece.len));
        done += piece.len;
        current = (piece.len < segment.len).then(|| Segment {
            address: segment.address + u64::from(piece.len),
            len: segment.len - piece.len,
            ..segment
        });
    }
    assert_eq!(done, len);
    assert_eq!(plan.next(segments, most), None);
}

/// A response is to the request's transaction, and an error carries no data.
pub fn datagram(request: &[u8]) {
    if let Some(response) = CONTROLLER.answer(request) {
        assert_eq!(response[3], 0x81);
        assert_eq!(response[8..24], request[8..24]);
        assert!(response[4..6] == [0, 0] || response[24..].iter().all(|&byte| byte == 0));
    }
}

/// A name means the same once the driver has printed it, and is always printed as one word.
pub fn name(text: &[u8]) {
    if let Ok(name) = Name::of_acl(text) {
        let again = Name::of_acl(name.to_string().as_bytes()).unwrap();
        // Eight groups of two digits are a GUID, though an address can be shortened to that.
        let shortened = matches!((name, again), (Name::Address(_), Name::Guid(_)));
        assert!(again == name || shortened);
    }
    assert!(!matches!(Name::of_port(text), Ok(Name::Address(_))));
    name::service_guid(text);
    assert!(Escaped(text)
        .to_string()
        .bytes()
        .all(|b| b.is_ascii_graphic()));
}

/// Editing a mode parameter list stays within the buffer and the allocation length.
pub fn mode_page(data: &[u8]) {
    let Some((cdb, list)) = data.split_first_chunk::<16>() else {
        return;
    };
    if let Some(select) = ModeSelect::recognise(cdb) {
        if select.selects_page(list, 65536) == Ok(true) {
            assert_eq!(list[list.len() - 6..], [0, 128, 0, 0, 0, 0]);
        }
    }
    if let Some(sense) = ModeSense::intercept(&mut { *cdb }) {
        let allocation = match cdb[0] {
            0x1a => usize::from(cdb[4]),
            _ => usize::from(u16::from_be_bytes([cdb[7], cdb[8]])),
        };
        let mut buffer = [list, &[0; 32][..usize::from(cdb[15] % 32)]].concat();
        let len = sense.edit(&mut buffer, list.len(), 65536);
        assert!(len <= buffer.len().min(allocation));
    }
}
