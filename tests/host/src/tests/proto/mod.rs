// SPDX-License-Identifier: GPL-2.0

mod discovery;
mod login;
mod name;
mod request;
mod response;
mod srp_cmd;
