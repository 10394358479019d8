//! Running under the service manager, which starts a process with no console and no streams.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use parking_lot::Mutex;
use windows_service::service::{
    ServiceControl, ServiceControlAccept, ServiceExitCode, ServiceState, ServiceStatus, ServiceType,
};
use windows_service::service_control_handler::{self, ServiceControlHandlerResult};
use windows_service::{define_windows_service, service_dispatcher};
use windows_sys::Win32::Foundation::ERROR_FAILED_SERVICE_CONTROLLER_CONNECT;
use windows_sys::Win32::System::Console::{STD_ERROR_HANDLE, SetStdHandle};

use super::errors::{check, is_among};
use super::host::on_main_stack;
use super::signals::{RELOADS, STOPS};

/// The manager ignores the name of a service that has a process to itself.
const NAME: &str = "onelane";
const LOG: &str = "onelane.log";
const OLDER_LOG: &str = "onelane.log.1";
const MAX_LOG: u64 = 64 << 20;
/// How often the log is measured, and a service that is stopping says that it still is.
const BEAT: Duration = Duration::from_secs(1);
const WAIT_HINT: Duration = Duration::from_secs(30);

type Work = Box<dyn FnOnce() -> io::Result<bool> + Send>;

static WORK: Mutex<Option<Work>> = Mutex::new(None);
/// What stderr is, once it has been redirected.
static OPEN_LOG: Mutex<Option<File>> = Mutex::new(None);

enum Event {
    Stop,
    Ended(ServiceExitCode),
}

/// Runs `work` as a Windows service in `directory`, with stderr in a file there. `work` returns
/// whether it has succeeded.
pub fn run_as_service(
    directory: &Path,
    work: impl FnOnce() -> bool + Send + 'static,
) -> io::Result<()> {
    let directory = directory.to_owned();
    *WORK.lock() = Some(Box::new(move || {
        std::env::set_current_dir(directory)?;
        open_log().map(|()| work())
    }));
    service_dispatcher::start(NAME, entry).map_err(|error| match error {
        windows_service::Error::Winapi(error)
            if is_among(&error, &[ERROR_FAILED_SERVICE_CONTROLLER_CONNECT]) =>
        {
            io::Error::other("only the service manager can run this; register it with `sc.exe create`, or use `onelane serve`")
        }
        windows_service::Error::Winapi(error) => error,
        error => io::Error::other(error),
    })
}

fn open_log() -> io::Result<()> {
    let log = File::options()
        .read(true)
        .append(true)
        .create(true)
        .open(LOG)?;
    // No write is under way on the handle that is closed.
    let _writes = io::stderr().lock();
    // SAFETY: the file stays open until another has taken its place.
    check(unsafe { SetStdHandle(STD_ERROR_HANDLE, log.as_raw_handle()) })?;
    *OPEN_LOG.lock() = Some(log);
    Ok(())
}

fn rotate_log() -> io::Result<()> {
    let metadata = OPEN_LOG.lock().as_ref().map(File::metadata).transpose()?;
    if metadata.is_some_and(|log| log.len() > MAX_LOG) {
        fs::rename(LOG, OLDER_LOG)?;
        open_log()?;
    }
    Ok(())
}

define_windows_service!(entry, serve);

fn serve(_arguments: Vec<OsString>) {
    let (sender, events) = mpsc::channel();
    let ended = sender.clone();
    let handle = move |control| {
        match control {
            // `Shutdown` would leave only a few seconds.
            ServiceControl::Stop | ServiceControl::Preshutdown => _ = sender.send(Event::Stop),
            ServiceControl::ParamChange => RELOADS.notify_one(),
            ServiceControl::Interrogate => {}
            _ => return ServiceControlHandlerResult::NotImplemented,
        }
        ServiceControlHandlerResult::NoError
    };
    let (Ok(manager), Some(work)) = (
        service_control_handler::register(NAME, handle),
        WORK.lock().take(),
    ) else {
        return;
    };
    let mut status = ServiceStatus {
        service_type: ServiceType::OWN_PROCESS,
        current_state: ServiceState::Running,
        controls_accepted: ServiceControlAccept::STOP
            | ServiceControlAccept::PRESHUTDOWN
            | ServiceControlAccept::PARAM_CHANGE,
        exit_code: ServiceExitCode::NO_ERROR,
        checkpoint: 0,
        wait_hint: Duration::ZERO,
        process_id: None,
    };
    let _ = manager.set_service_status(status.clone());
    std::thread::spawn(move || {
        ended.send(Event::Ended(match on_main_stack(work) {
            Some(Ok(true)) => ServiceExitCode::NO_ERROR,
            // There is no log to say it in.
            Some(Err(error)) => ServiceExitCode::Win32(error.raw_os_error().unwrap_or(1) as u32),
            Some(Ok(false)) | None => ServiceExitCode::ServiceSpecific(1),
        }))
    });
    while status.current_state != ServiceState::Stopped {
        match events.recv_timeout(BEAT) {
            Ok(Event::Stop) => {
                STOPS.notify_one();
                (status.current_state, status.wait_hint) = (ServiceState::StopPending, WAIT_HINT);
            }
            Ok(Event::Ended(code)) => {
                (status.current_state, status.exit_code) = (ServiceState::Stopped, code);
            }
            Err(RecvTimeoutError::Timeout) => _ = rotate_log(),
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if status.current_state != ServiceState::Running {
            status.controls_accepted = ServiceControlAccept::empty();
            status.checkpoint += 1;
            let _ = manager.set_service_status(status.clone());
        }
    }
}
