//! Job Objects. Whatever a process in one starts is in it too, and cannot leave.

use std::collections::BTreeMap;
use std::io;
use std::os::windows::io::{AsRawHandle, HandleOrNull, OwnedHandle, RawHandle};
use std::ptr::{null, null_mut, without_provenance_mut};

use windows_sys::Win32::Foundation::{
    DUPLICATE_SAME_ACCESS, DuplicateHandle, HANDLE, NTSTATUS, STATUS_CONTROL_C_EXIT,
};
use windows_sys::Win32::System::JobObjects::{
    AssignProcessToJobObject, CreateJobObjectW, IsProcessInJob,
    JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION, JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE,
    JOBOBJECT_BASIC_ACCOUNTING_INFORMATION, JOBOBJECT_EXTENDED_LIMIT_INFORMATION,
    JOBOBJECTINFOCLASS, JobObjectBasicAccountingInformation, JobObjectBasicProcessIdList,
    JobObjectExtendedLimitInformation, QueryInformationJobObject, SetInformationJobObject,
    TerminateJobObject,
};
use windows_sys::Win32::System::Threading::{
    GetCurrentProcess, OpenProcess, PROCESS_DUP_HANDLE, PROCESS_QUERY_INFORMATION,
    PROCESS_SUSPEND_RESUME,
};

use super::errors::check;

/// The exit code of a process that was ended from outside, by the system or by onelane.
pub const KILLED: i32 = STATUS_CONTROL_C_EXIT;
/// Of a job with more processes, the rest are not suspended.
const MAX_LISTED: usize = 4096;
/// One that keeps starting processes is not waited for.
const SUSPEND_ROUNDS: usize = 100;

// Win32 has these only for single threads, and the standard library keeps no handle of a child's.
#[link(name = "ntdll", kind = "raw-dylib")]
unsafe extern "system" {
    fn NtSuspendProcess(process: HANDLE) -> NTSTATUS;
    fn NtResumeProcess(process: HANDLE) -> NTSTATUS;
}

/// `JOBOBJECT_BASIC_PROCESS_ID_LIST`, with room.
#[repr(C)]
struct Listed {
    assigned: u32,
    count: u32,
    ids: [usize; MAX_LISTED],
}

/// For what a call has just returned.
///
/// # Safety
///
/// `handle` is null, or open and nobody else's.
unsafe fn own(handle: HANDLE) -> io::Result<OwnedHandle> {
    // SAFETY: by the caller's promise.
    let handle = unsafe { HandleOrNull::from_raw_handle(handle) };
    handle.try_into().map_err(|_| io::Error::last_os_error())
}

/// Its processes end when its last handle closes, as it does when its maker dies.
pub struct Job(OwnedHandle);

impl Job {
    pub fn new() -> io::Result<Self> {
        // SAFETY: both arguments are optional, and the handle is new.
        let job = unsafe { own(CreateJobObjectW(null(), null()))? };
        let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
        // Without the second, a crash would wait for somebody to close a dialog.
        limits.BasicLimitInformation.LimitFlags =
            JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | JOB_OBJECT_LIMIT_DIE_ON_UNHANDLED_EXCEPTION;
        let (class, size) = (
            JobObjectExtendedLimitInformation,
            size_of_val(&limits) as u32,
        );
        let limits = (&raw const limits).cast();
        // SAFETY: the handle is open, and the structure is that of the class.
        check(unsafe { SetInformationJobObject(job.as_raw_handle(), class, limits, size) })?;
        Ok(Self(job))
    }

    /// What another process gives to [`borrow`](Self::borrow).
    pub fn address(&self) -> [String; 2] {
        [std::process::id() as usize, self.0.as_raw_handle().addr()].map(|n| n.to_string())
    }

    /// Another handle of the job that the process `owner` has as `handle`.
    pub fn borrow(owner: u32, handle: usize) -> io::Result<Self> {
        let (theirs, mut ours) = (without_provenance_mut(handle), null_mut());
        // SAFETY: the system only looks `theirs` up, and both handles that it gives are new.
        unsafe {
            let owner = own(OpenProcess(PROCESS_DUP_HANDLE, 0, owner))?;
            let (from, to) = (owner.as_raw_handle(), GetCurrentProcess());
            check(DuplicateHandle(
                from,
                theirs,
                to,
                &mut ours,
                0,
                0,
                DUPLICATE_SAME_ACCESS,
            ))?;
            own(ours).map(Self)
        }
    }

    /// Begins to end all of its processes.
    pub fn kill(&self) {
        // SAFETY: the handle is open.
        unsafe { TerminateJobObject(self.0.as_raw_handle(), KILLED as u32) };
    }

    pub fn add(&self, process: RawHandle) -> io::Result<()> {
        // SAFETY: the call only looks both handles up.
        check(unsafe { AssignProcessToJobObject(self.0.as_raw_handle(), process) })
    }

    /// Has all that this process starts from now on end with it, from its first instant.
    pub fn enclose_this_process() -> io::Result<()> {
        let job = Self::new()?;
        // SAFETY: it returns a constant.
        job.add(unsafe { GetCurrentProcess() })?;
        std::mem::forget(job);
        Ok(())
    }

    /// Leaves `answer`, which is the structure of `class`, as it is if the system does not say.
    fn ask<T>(&self, class: JOBOBJECTINFOCLASS, mut answer: T) -> T {
        let (job, size) = (self.0.as_raw_handle(), size_of::<T>() as u32);
        // SAFETY: the handle is open, and no more than `size` bytes are written.
        unsafe {
            QueryInformationJobObject(job, class, (&raw mut answer).cast(), size, null_mut())
        };
        answer
    }

    pub fn is_empty(&self) -> bool {
        let counts = JOBOBJECT_BASIC_ACCOUNTING_INFORMATION::default();
        self.ask(JobObjectBasicAccountingInformation, counts)
            .ActiveProcesses
            == 0
    }

    /// Stops its processes, until what this returns is dropped.
    pub fn suspend(&self) -> Suspended {
        let mut suspended = BTreeMap::new();
        for _ in 0..SUSPEND_ROUNDS {
            let none = Listed {
                assigned: 0,
                count: 0,
                ids: [0; MAX_LISTED],
            };
            let (listed, known) = (self.ask(JobObjectBasicProcessIdList, none), suspended.len());
            for id in listed.ids.into_iter().take(listed.count as usize) {
                suspended
                    .entry(id)
                    .or_insert_with(|| self.suspend_one(id as u32));
            }
            if suspended.len() == known {
                break;
            }
        }
        Suspended(suspended.into_values().flatten().collect())
    }

    fn suspend_one(&self, id: u32) -> Option<OwnedHandle> {
        let (rights, mut is_member) = (PROCESS_SUSPEND_RESUME | PROCESS_QUERY_INFORMATION, 0);
        // SAFETY: the handle is new, and open for the other two calls.
        unsafe {
            let process = own(OpenProcess(rights, 0, id)).ok()?;
            // The id may have gone to another process by now.
            IsProcessInJob(
                process.as_raw_handle(),
                self.0.as_raw_handle(),
                &mut is_member,
            );
            (is_member != 0 && NtSuspendProcess(process.as_raw_handle()) >= 0).then_some(process)
        }
    }
}

/// Lets a process that is suspended run.
pub fn resume(process: RawHandle) -> io::Result<()> {
    // SAFETY: the call only looks the handle up.
    match unsafe { NtResumeProcess(process) } {
        0.. => Ok(()),
        status => Err(io::Error::other(format!(
            "it would not resume ({status:#x})"
        ))),
    }
}

/// Lets processes go on when it is dropped.
pub struct Suspended(Vec<OwnedHandle>);

impl Drop for Suspended {
    fn drop(&mut self) {
        for process in &self.0 {
            let _ = resume(process.as_raw_handle());
        }
    }
}
