// SPDX-License-Identifier: GPL-2.0

use crate::{
    base::text::Escaped,
    invariants,
    proto::name::{service_guid, BadName, Guid, Name, PortId},
    tests::for_all,
};

fn all_mean(spellings: &[&str], name: Name) {
    for text in spellings {
        assert_eq!(Name::of_acl(text.as_bytes()), Ok(name), "{text:?}");
    }
}

#[test]
fn identifiers_as_people_type_them() {
    let spellings = [
        "0xfe800000000000000002c903000e8acd",
        "FE800000000000000002C903000E8ACD\n",
        " 0XFE800000000000000002c903000e8acd\r\n",
        "ib.fe800000000000000002c903000e8acd",
        "0xfe80:0000:0000:0000:0002:c903:000e:8acd",
        "fe:80:00:00:00:00:00:00:00:02:c9:03:00:0e:8a:cd",
    ];
    all_mean(
        &spellings,
        Name::Id(PortId(0xfe80_0000_0000_0000_0002_c903_000e_8acd)),
    );
}

#[test]
fn guids_as_people_type_them() {
    let guid = Guid(0x0002_c903_000e_8acd);
    let spellings = [
        "0002:c903:000e:8acd",
        "2:C903:e:8acd",
        "0x0002c903000e8acd",
        "00:02:c9:03:00:0e:8a:cd",
    ];
    all_mean(&spellings, Name::Guid(guid));
    assert_eq!(service_guid(b"2c903000e8acd\n"), Some(guid));
}

#[test]
fn addresses_as_people_type_them() {
    let v6 = [
        "2001:db8::2",
        "[2001:DB8::2]",
        "2001:0db8:0000:0000:0000:0000:0000:0002",
    ];
    all_mean(&v6, Name::Address("2001:db8::2".parse().unwrap()));
    all_mean(
        &["192.0.2.2\n", "::ffff:192.0.2.2"],
        Name::Address([192, 0, 2, 2].into()),
    );
}

#[test]
fn a_port_takes_its_gid_as_sysfs_prints_it() {
    assert_eq!(
        Name::of_port(b"fe80:0000:0000:0000:0000:0000:0000:0001"),
        Ok(Name::Id(PortId((0xfe80 << 112) | 1)))
    );
}

#[test]
fn a_bad_name_says_why() {
    assert_eq!(Name::of_acl(b"0x1234"), Err(BadName::Digits(4)));
    for text in ["fe80::1%eth0", "[fe80::1%2]"] {
        assert_eq!(Name::of_acl(text.as_bytes()), Err(BadName::Zone));
    }
    for text in ["", "0x", "1:2:3", "g:1:2:3", "192.0.2.256", "eth0%1"] {
        assert_eq!(
            Name::of_acl(text.as_bytes()),
            Err(BadName::Malformed),
            "{text:?}"
        );
    }
}

#[test]
fn a_printed_name_reads_back_the_same() {
    let texts = "(0x|ib\\.)?([0-9a-fA-F]{0,4}[:.]){0,8}[0-9a-f]{0,32}[ \n\\]]?";
    for_all(texts, |text: String| invariants::name(text.as_bytes()));
}

#[test]
fn a_port_is_named_by_its_gid_or_its_guid() {
    let gid = PortId::new(0xfe80 << 48, Guid(7));
    assert_eq!(gid.to_string(), "0xfe800000000000000000000000000007");
    assert_eq!(
        Guid(0x0001_0002_0003_00ab).to_string(),
        "0001:0002:0003:00ab"
    );
    assert!(Name::Id(gid).names_port(gid) && Name::Guid(Guid(7)).names_port(gid));
    assert!(!Name::Id(PortId(7)).names_port(gid) && !Name::Guid(Guid(8)).names_port(gid));
}

#[test]
fn groups_of_the_wrong_width_are_no_identifier() {
    let sixteen_groups = ["1"; 16].join(":");
    for text in ["00001:2:3:4", "0x1:2:3:4:5:6:7:8", &sixteen_groups] {
        assert_eq!(
            Name::of_acl(text.as_bytes()),
            Err(BadName::Malformed),
            "{text}"
        );
    }
}

#[test]
fn outside_text_is_shown_as_one_word() {
    assert_eq!(Escaped(b"a b\\\xff").to_string(), r"a\x20b\x5c\xff");
    assert_eq!(
        BadName::Digits(4).to_string(),
        "it has 4 hex digits, not 32 or 16"
    );
}
