//! The calls on files that the standard library lacks.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::windows::ffi::{OsStrExt, OsStringExt};
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::ptr::{null, null_mut};

use windows_sys::Win32::Foundation::{ERROR_MORE_DATA, FILETIME, INVALID_HANDLE_VALUE};
use windows_sys::Win32::Storage::FileSystem::{
    BY_HANDLE_FILE_INFORMATION, FILE_ATTRIBUTE_NORMAL, FILE_BASIC_INFO, FILE_INFO_BY_HANDLE_CLASS,
    FILE_STANDARD_INFO, FileBasicInfo, FileStandardInfo, FindClose, FindFirstFileW,
    GetDiskFreeSpaceExW, GetFileInformationByHandle, GetFileInformationByHandleEx, MoveFileExW,
    SetFileAttributesW, SetFileTime, WIN32_FIND_DATAW,
};
use windows_sys::Win32::System::IO::DeviceIoControl;
use windows_sys::Win32::System::Ioctl::{FSCTL_QUERY_ALLOCATED_RANGES, FSCTL_SET_SPARSE};

use super::errors::{check, is_among};
use crate::traits::Time;

/// Files' times count these from 1601.
pub const TICK_NANOS: u32 = 100;
const TICKS_A_SECOND: i64 = 10_000_000;
const TICKS_TO_1970: i64 = 11_644_473_600 * TICKS_A_SECOND;

/// It ends in NUL.
fn wide(path: &Path) -> Vec<u16> {
    path.as_os_str().encode_wide().chain([0]).collect()
}

fn time_of(ticks: i64) -> Time {
    let since = ticks.saturating_sub(TICKS_TO_1970);
    let nanos = since.rem_euclid(TICKS_A_SECOND) as u32 * TICK_NANOS;
    Time(since.div_euclid(TICKS_A_SECOND), nanos)
}

/// The name that its directory lists for `path`, which has no wildcard.
pub fn listed_name(path: &Path) -> io::Result<OsString> {
    let mut found = WIN32_FIND_DATAW::default();
    // SAFETY: both pointers are valid for the call, and the search is closed once.
    unsafe {
        let search = FindFirstFileW(wide(path).as_ptr(), &mut found);
        check((search != INVALID_HANDLE_VALUE).into())?;
        FindClose(search);
    }
    let name = found.cFileName.split(|unit| *unit == 0).next();
    Ok(OsString::from_wide(name.unwrap_or_default()))
}

pub fn move_file(from: &Path, to: &Path, flags: u32) -> io::Result<()> {
    // SAFETY: both strings end in NUL and outlive the call.
    check(unsafe { MoveFileExW(wide(from).as_ptr(), wide(to).as_ptr(), flags) })
}

pub fn set_attributes(path: &Path, attributes: u32) -> io::Result<()> {
    // SAFETY: the string ends in NUL and outlives the call.
    check(unsafe { SetFileAttributesW(wide(path).as_ptr(), attributes | FILE_ATTRIBUTE_NORMAL) })
}

/// The free and the total bytes.
pub fn space(directory: &Path) -> io::Result<(u64, u64)> {
    let (path, mut free, mut total) = (wide(directory), 0, 0);
    // SAFETY: the string ends in NUL, and the last figure is optional.
    check(unsafe { GetDiskFreeSpaceExW(path.as_ptr(), &mut free, &mut total, null_mut()) })?;
    Ok((free, total))
}

/// A time that Windows has no number for becomes the nearest that it has.
pub fn set_modified(file: &File, Time(seconds, nanos): Time) -> io::Result<()> {
    let rest = TICKS_TO_1970 + i64::from(nanos / TICK_NANOS);
    let ticks = seconds
        .saturating_mul(TICKS_A_SECOND)
        .saturating_add(rest)
        .max(1);
    let time = FILETIME {
        dwLowDateTime: ticks as u32,
        dwHighDateTime: (ticks >> 32) as u32,
    };
    // SAFETY: the handle is open, and a null time is left as it is.
    check(unsafe { SetFileTime(file.as_raw_handle(), null(), null(), &time) })
}

pub struct Facts {
    pub index: u64,
    pub links: u64,
    pub allocated: u64,
    pub modified: Time,
    pub changed: Time,
}

/// `T` is the structure of `class`.
fn ask<T: Default>(file: &File, class: FILE_INFO_BY_HANDLE_CLASS) -> io::Result<T> {
    let (handle, mut answer) = (file.as_raw_handle(), T::default());
    let size = size_of::<T>() as u32;
    // SAFETY: the handle is open, and no more than `size` bytes are written.
    check(unsafe { GetFileInformationByHandleEx(handle, class, (&raw mut answer).cast(), size) })?;
    Ok(answer)
}

pub fn facts(file: &File) -> io::Result<Facts> {
    let mut general = BY_HANDLE_FILE_INFORMATION::default();
    // SAFETY: the handle is open, and the pointer is valid for the call.
    check(unsafe { GetFileInformationByHandle(file.as_raw_handle(), &mut general) })?;
    let times: FILE_BASIC_INFO = ask(file, FileBasicInfo)?;
    let sizes: FILE_STANDARD_INFO = ask(file, FileStandardInfo)?;
    Ok(Facts {
        index: u64::from(general.nFileIndexHigh) << 32 | u64::from(general.nFileIndexLow),
        links: general.nNumberOfLinks.into(),
        allocated: sizes.AllocationSize as u64,
        modified: time_of(times.LastWriteTime),
        // FAT has no such time.
        changed: time_of(match times.ChangeTime {
            0 => times.LastWriteTime,
            changed => changed,
        }),
    })
}

/// Returns how many bytes of `output` it has filled, even if there were more to give.
fn control(file: &File, code: u32, input: &[u64], output: &mut [u64]) -> io::Result<u32> {
    let mut filled = 0;
    let sizes = (size_of_val(input) as u32, size_of_val(output) as u32);
    // SAFETY: the handle is open and not overlapped, and each buffer has the size given with it.
    let done = check(unsafe {
        DeviceIoControl(
            file.as_raw_handle(),
            code,
            input.first().map_or(null(), |_| input.as_ptr().cast()),
            sizes.0,
            if output.is_empty() {
                null_mut()
            } else {
                output.as_mut_ptr().cast()
            },
            sizes.1,
            &mut filled,
            null_mut(),
        )
    });
    match done {
        Err(error) if !is_among(&error, &[ERROR_MORE_DATA]) => Err(error),
        _ => Ok(filled),
    }
}

pub fn make_sparse(file: &File) -> io::Result<()> {
    control(file, FSCTL_SET_SPARSE, &[], &mut []).map(drop)
}

/// The first stretch in `within` that is no hole.
pub fn first_data(file: &File, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
    // Both are an offset and a length.
    let (asked, mut found) = ([within.start, within.end - within.start], [0; 2]);
    let filled = control(file, FSCTL_QUERY_ALLOCATED_RANGES, &asked, &mut found)?;
    Ok((filled > 0).then(|| found[0].max(within.start)..found[0] + found[1]))
}
