// SPDX-License-Identifier: GPL-2.0

mod address_list;
mod budget;
mod ring;
mod send_tracker;
