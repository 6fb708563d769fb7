// SPDX-License-Identifier: GPL-2.0

//! The target's administrator, who is a program that the user supplies.

use anyhow::{ensure, Context, Result};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

#[derive(Clone)]
pub struct Admin {
    pub program: String,
}

/// Runs an action when it is dropped.
#[must_use]
pub struct Undo<'a> {
    admin: &'a Admin,
    action: String,
}

impl Admin {
    /// Runs the program with the words of `action`, and returns what it prints.
    pub fn run(&self, action: &str) -> Result<String> {
        let output = Command::new(&self.program)
            .args(action.split(' '))
            .stderr(Stdio::inherit())
            .output()
            .with_context(|| format!("running {}", self.program))?;
        ensure!(output.status.success(), "the action '{action}' failed");
        Ok(String::from_utf8(output.stdout)?.trim().into())
    }

    pub fn number(&self, action: &str) -> Result<i64> {
        let text = self.run(action)?;
        text.parse()
            .with_context(|| format!("'{action}' printed '{text}'"))
    }

    /// Runs `action` now and `undo` later.
    pub fn change(&self, action: &str, undo: &str) -> Result<Undo<'_>> {
        self.run(action)?;
        Ok(Undo {
            admin: self,
            action: undo.into(),
        })
    }

    /// Sets an attribute of the port group for a while.
    pub fn set(&self, name: &str, value: usize) -> Result<Undo<'_>> {
        let old = self.run(&format!("swap {name} {value}"))?;
        Ok(Undo {
            admin: self,
            action: format!("swap {name} {old}"),
        })
    }

    /// Waits until the number that `action` prints is as `wanted`, or else returns the last one.
    pub fn wait_for(
        &self,
        action: &str,
        wanted: impl Fn(i64) -> bool,
        patience: Duration,
    ) -> Result<i64> {
        let start = Instant::now();
        loop {
            let number = self.number(action)?;
            if wanted(number) || start.elapsed() >= patience {
                return Ok(number);
            }
            // Each look starts a program, so the looks thin out as the wait goes on.
            std::thread::sleep(start.elapsed() / 8);
        }
    }

    /// Waits until the target has released all but `kept` channels.
    pub fn released(&self, kept: i64, patience: Duration) -> Result<()> {
        let left = self.wait_for("channels", |left| left <= kept, patience)? - kept;
        ensure!(left <= 0, "{left} channels were never released");
        Ok(())
    }

    pub fn idle(&self, patience: Duration) -> Result<()> {
        self.released(0, patience)
    }
}

impl Drop for Undo<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.admin.run(&self.action) {
            println!("# {error:#}");
        }
    }
}
