//! How a command's processes are found.

use std::os::fd::AsFd;

/// Every process of an attempt inherits this variable, so that it can be found without its keeper.
pub const MARK_VARIABLE: &str = "ONELANE_ATTEMPT_MARK";
/// The first argument, which makes the executable a keeper.
pub const KEEPER_ARGUMENT: &str = "--keep-command";

pub use self::system::*;

/// A device and an inode, which both ends of a pipe share.
pub type FileId = (u64, u64);

pub fn identify(file: impl AsFd) -> Option<FileId> {
    use std::os::unix::fs::MetadataExt;
    let file = std::fs::File::from(file.as_fd().try_clone_to_owned().ok()?);
    file.metadata().ok().map(|file| (file.dev(), file.ino()))
}

/// The keeper is a subreaper, so whatever the command starts stays its descendant, through any
/// `setsid` or double fork.
#[cfg(target_os = "linux")]
mod system {
    use std::collections::BTreeSet;
    use std::os::unix::fs::{FileTypeExt, MetadataExt};
    use std::path::{Path, PathBuf};
    use std::time::Duration;
    use std::{fs, io};

    use rustix::io::Errno;
    use rustix::process::{Pid, Signal, getpid, kill_process, set_child_subreaper};
    use tokio::time::Instant;

    use super::{FileId, KEEPER_ARGUMENT, MARK_VARIABLE, identify};

    /// The running executable, even if its file has been replaced since.
    pub fn own_executable() -> io::Result<PathBuf> {
        Ok("/proc/self/exe".into())
    }

    /// Makes this process the parent of its descendants' orphans.
    pub fn adopt_orphans() -> io::Result<()> {
        Ok(set_child_subreaper(Some(getpid()))?)
    }

    /// Whether anything of the command may be alive, given whether the keeper has children.
    pub fn has_survivors(has_children: bool, _root: Pid) -> bool {
        has_children
    }

    /// Signals all of the keeper's descendants. Returns false if all that are left refuse it, as a
    /// process of another user does.
    pub fn signal_tree(_root: Pid, signal: Signal) -> bool {
        let tree = own_descendants(&processes());
        tree.is_empty() || signal_all(tree, signal)
    }

    /// Whether a descendant has the keeper's stdout or stderr open, or cannot be seen not to.
    pub fn is_output_held() -> bool {
        let output = [identify(io::stdout()), identify(io::stderr())];
        own_descendants(&processes()).into_iter().any(|pid| {
            let Ok(open) = fs::read_dir(format!("/proc/{pid}/fd")) else {
                return true;
            };
            let mut files = open.flatten().flat_map(|entry| fs::metadata(entry.path()));
            files.any(|file| output.contains(&Some((file.dev(), file.ino()))))
        })
    }

    /// Spares the descendants whose stdin is a pipe, other than the message's, and what they have
    /// started. Returns whether there are any.
    pub fn kill_all_but_filters(message: Option<FileId>) -> bool {
        let is_filter = |pid: &i32| {
            fs::metadata(format!("/proc/{pid}/fd/0")).is_ok_and(|input| {
                let kind = input.file_type();
                (kind.is_fifo() || kind.is_socket()) && Some((input.dev(), input.ino())) != message
            })
        };
        let all = processes();
        let tree = own_descendants(&all);
        let spared = with_descendants(tree.iter().copied().filter(is_filter).collect(), &all);
        signal_all(&tree - &spared, Signal::KILL);
        !spared.is_empty()
    }

    fn own_descendants(processes: &[(i32, i32)]) -> BTreeSet<i32> {
        let keeper = getpid().as_raw_pid();
        let mut tree = with_descendants(BTreeSet::from([keeper]), processes);
        tree.remove(&keeper);
        tree
    }

    /// Returns once no process has a mark that starts with `prefix`, nor a descendant of one.
    pub fn kill_marked(prefix: &str) {
        let entry = format!("{MARK_VARIABLE}={prefix}");
        let has = |pid: i32, file: &str, wanted: &str| {
            let contents = fs::read(format!("/proc/{pid}/{file}")).unwrap_or_default();
            let mut items = contents.split(|byte| *byte == 0);
            items.any(|item| item.starts_with(wanted.as_bytes()))
        };
        let mut doomed = BTreeSet::new();
        loop {
            let all = processes();
            // A dying process has no environment left, so those found earlier are remembered.
            let marked = all.iter().map(|(pid, _)| *pid).filter(|pid| {
                doomed.contains(pid)
                    || (*pid != getpid().as_raw_pid() && has(*pid, "environ", &entry))
            });
            doomed = with_descendants(marked.collect(), &all);
            // Keepers go last: while one lives, orphans that have dropped their mark stay in view.
            let is_keeper = |pid: &&i32| has(**pid, "cmdline", KEEPER_ARGUMENT);
            let (keepers, others): (Vec<i32>, Vec<i32>) = doomed.iter().partition(is_keeper);
            if !signal_all(others, Signal::KILL) && !signal_all(keepers, Signal::KILL) {
                return;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Suspends a keeper's descendants, parents first, and returns those that were running. It
    /// waits for each of their threads to stop, unless that takes a second.
    pub fn suspend(keeper: i32) -> Vec<i32> {
        let (deadline, mut suspended) = (Instant::now() + Duration::from_secs(1), Vec::new());
        loop {
            let (mut tree, mut is_still) = (children(keeper), true);
            while let Some(pid) = tree.pop() {
                let runs = |thread: PathBuf| {
                    stat(&thread).is_some_and(|fields| !fields.starts_with(['T', 't', 'Z', 'X']))
                };
                if threads(pid).any(runs) && signal_all([pid], Signal::STOP) {
                    is_still = false;
                    suspended.extend((!suspended.contains(&pid)).then_some(pid));
                }
                tree.extend(children(pid));
            }
            if is_still || Instant::now() > deadline {
                return suspended;
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    /// Children go first, so that no parent finds one of them stopped.
    pub fn resume(suspended: &[i32]) {
        signal_all(suspended.iter().rev().copied(), Signal::CONT);
    }

    fn threads(pid: i32) -> impl Iterator<Item = PathBuf> {
        let entries = fs::read_dir(format!("/proc/{pid}/task"))
            .into_iter()
            .flatten();
        entries.flatten().map(|entry| entry.path())
    }

    /// Most kernels list them, which saves reading every process.
    fn children(parent: i32) -> Vec<i32> {
        if !Path::new("/proc/thread-self/children").exists() {
            let own = processes().into_iter().filter(|(_, of)| *of == parent);
            return own.map(|(pid, _)| pid).collect();
        }
        let lists = threads(parent).flat_map(|thread| fs::read_to_string(thread.join("children")));
        lists
            .collect::<String>()
            .split_whitespace()
            .flat_map(str::parse)
            .collect()
    }

    /// The fields of a process or a thread, from its state on.
    fn stat(directory: &Path) -> Option<String> {
        let stat = fs::read(directory.join("stat")).ok()?;
        // The process's name comes in parentheses, and may itself hold anything.
        let fields = stat.rsplit(|byte| *byte == b')').next()?;
        Some(str::from_utf8(fields).ok()?.trim().to_owned())
    }

    /// Returns whether any of `pids` took the signal, or had gone already.
    fn signal_all(pids: impl IntoIterator<Item = i32>, signal: Signal) -> bool {
        let pids = pids.into_iter().filter_map(Pid::from_raw);
        let taken = pids.filter(|pid| kill_process(*pid, signal) != Err(Errno::PERM));
        taken.count() > 0
    }

    /// Every process that can still run, with its parent.
    fn processes() -> Vec<(i32, i32)> {
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry.ok()?;
            let pid = entry.file_name().to_str()?.parse().ok()?;
            let fields = stat(&entry.path())?;
            let fields: Vec<_> = fields.split_whitespace().collect();
            let (state, parent, threads) = (*fields.first()?, fields.get(1)?, *fields.get(17)?);
            let is_dead = matches!(state, "Z" | "X") && threads == "1";
            (!is_dead).then_some((pid, parent.parse().ok()?))
        };
        let entries = fs::read_dir("/proc").into_iter().flatten();
        entries.filter_map(describe).collect()
    }

    fn with_descendants(mut found: BTreeSet<i32>, processes: &[(i32, i32)]) -> BTreeSet<i32> {
        loop {
            let known = found.len();
            for (pid, parent) in processes {
                if found.contains(parent) {
                    found.insert(*pid);
                }
            }
            if found.len() == known {
                return found;
            }
        }
    }
}

/// Only the command's process group is known here. A process that leaves it escapes, and so does
/// the whole group if the keeper itself is killed.
#[cfg(not(target_os = "linux"))]
mod system {
    use std::io;
    use std::path::PathBuf;
    use std::time::Duration;

    use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};

    pub fn own_executable() -> io::Result<PathBuf> {
        std::env::current_exe()
    }

    pub fn adopt_orphans() -> io::Result<()> {
        Ok(())
    }

    pub fn has_survivors(has_children: bool, root: Pid) -> bool {
        has_children || test_kill_process_group(root).is_ok()
    }

    pub fn signal_tree(root: Pid, signal: Signal) -> bool {
        kill_process_group(root, signal) != Err(rustix::io::Errno::PERM)
    }

    pub fn is_output_held() -> bool {
        true
    }

    pub fn kill_all_but_filters(_message: Option<super::FileId>) -> bool {
        false
    }

    pub fn suspend(_keeper: i32) -> Vec<i32> {
        Vec::new()
    }

    pub fn resume(_suspended: &[i32]) {}

    /// Leaves keepers the time to notice that their node has died.
    pub fn kill_marked(_prefix: &str) {
        std::thread::sleep(Duration::from_millis(300));
    }
}
