// SPDX-License-Identifier: GPL-2.0

//! A tape with blocks of variable length, as SSC describes it.

use crate::reply::*;

const FILEMARK: u8 = 0x80;
const END_OF_MEDIUM: u8 = 0x40;
const INCORRECT_LENGTH: u8 = 0x20;
const BLANK_CHECK: u8 = 0x08;

enum Object {
    Block(Vec<u8>),
    Filemark,
}

#[derive(Default)]
pub struct Tape {
    objects: Vec<Object>,
    position: usize,
}

impl Tape {
    pub fn execute(&mut self, cdb: &[u8], data: &mut [u8]) -> Reply {
        let count = number(&cdb[2..5]);
        match cdb[0] {
            // TEST UNIT READY, MODE SELECT, PREVENT ALLOW MEDIUM REMOVAL
            0x00 | 0x15 | 0x1e => {}
            0x01 => self.position = 0,
            0x05 => return GOOD.with_data(&[0, 0x10, 0, 0, 0, 1], data),
            0x08 => return self.read(count, data),
            0x0a => match data.get(..count) {
                Some(block) => self.write(Object::Block(block.into())),
                None => return INVALID_FIELD_IN_CDB,
            },
            0x10 => (0..count).for_each(|_| self.write(Object::Filemark)),
            0x11 if cdb[1] == 1 => return self.space_filemarks((count as i32) << 8 >> 8),
            0x11 if cdb[1] == 3 => self.position = self.objects.len(),
            0x12 => return inquiry(1, cdb, data),
            0x19 => self.objects.truncate(self.position),
            0x1a => return GOOD.with_data(&[11, 0, 0x10, 8, 0, 0, 0, 0, 0, 0, 0, 0], data),
            _ => return INVALID_OPERATION_CODE,
        }
        GOOD
    }

    fn write(&mut self, object: Object) {
        self.objects.truncate(self.position);
        self.objects.push(object);
        self.position += 1;
    }

    fn read(&mut self, len: usize, data: &mut [u8]) -> Reply {
        let Some(object) = self.objects.get(self.position) else {
            return Reply::check(BLANK_CHECK, 0x0005, Some(len as i32));
        };
        self.position += 1;
        match object {
            Object::Filemark => Reply::check(FILEMARK, 0x0001, Some(len as i32)),
            Object::Block(block) if block.len() == len => GOOD.with_data(block, data),
            Object::Block(block) => {
                let residue = Some(len as i32 - block.len() as i32);
                let block = &block[..block.len().min(len)];
                Reply::check(INCORRECT_LENGTH, 0, residue).with_data(block, data)
            }
        }
    }

    fn space_filemarks(&mut self, mut count: i32) -> Reply {
        while count != 0 {
            let passed = match count {
                1.. if self.position == self.objects.len() => {
                    return Reply::check(BLANK_CHECK, 0x0005, Some(count))
                }
                ..=-1 if self.position == 0 => {
                    return Reply::check(END_OF_MEDIUM, 0x0004, Some(count))
                }
                1.. => self.position,
                _ => self.position - 1,
            };
            self.position = passed + usize::from(count > 0);
            if matches!(self.objects[passed], Object::Filemark) {
                count -= count.signum();
            }
        }
        GOOD
    }
}
