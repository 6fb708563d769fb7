// SPDX-License-Identifier: GPL-2.0

use crate::base::address_list::{AddressList, BadList};

fn includes(list: &str, address: &str) -> bool {
    let list = AddressList::parse(list.as_bytes()).unwrap();
    list.includes(address.parse().unwrap())
}

#[test]
fn a_list_chooses_its_addresses_and_an_empty_one_all() {
    assert!(includes("", "192.0.2.1") && includes(" ,\n", "2001:db8::1"));
    assert!(includes("192.0.2.9,192.0.2.1", "192.0.2.1") && !includes("192.0.2.9", "192.0.2.1"));
    assert!(includes("0.0.0.0", "192.0.2.1") && !includes("0.0.0.0", "2001:db8::1"));
    assert!(includes("::", "2001:db8::1") && !includes("::", "192.0.2.1"));
}

#[test]
fn a_list_is_shown_as_it_can_be_read_again() {
    let typed = b" ::ffff:192.0.2.1, [2001:DB8:0::1]\t192.0.2.1\r\n";
    let list = AddressList::parse(typed).unwrap();
    assert_eq!(list.to_string(), "192.0.2.1,2001:db8::1");
    assert_eq!(AddressList::parse(list.to_string().as_bytes()), Ok(list));
}

#[test]
fn a_bad_list_is_refused_with_the_word_at_fault() {
    for word in ["eth0", "192.0.2.0/24", "192.0.2.1:5555", "192.0.2", "\x1b"] {
        let text = format!("192.0.2.1,{word}");
        let why = AddressList::parse(text.as_bytes()).unwrap_err();
        assert_eq!(why, BadList::NotAnAddress(word.as_bytes()));
        assert!(why.to_string().contains(&word.replace('\x1b', "\\x1b")));
    }
    let why = AddressList::parse(b"fe80::1%eth0").unwrap_err();
    assert!(why.to_string().contains("has a zone; leave out the %"));
    let list = |count| {
        (0..count)
            .map(|n| format!("192.0.2.{n},"))
            .collect::<Vec<_>>()
            .concat()
    };
    assert!(AddressList::parse(list(16).as_bytes()).is_ok());
    assert_eq!(
        AddressList::parse(list(17).as_bytes()),
        Err(BadList::TooLong)
    );
}
