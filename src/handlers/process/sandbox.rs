//! The bubblewrap command line that confines a program to its workspace.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use super::find_program;

pub const WORKSPACE: &str = "/workspace";
/// Where it has the files that it exchanges with the node.
pub const EXCHANGE: &str = "/run/onelane";
/// Where it has the node's own program, for `onelane effect` and `onelane mcp`.
const OWN_PROGRAM: &str = "/run/onelane-bin/onelane";

const SYSTEM: &[&str] = &[
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/lib32",
    "/lib64",
    "/nix/store",
];
/// What programs need of `/etc`, by the starts of its names. The rest may hold anybody's secrets.
const ETC: &[&str] = &[
    "alternatives",
    "ca-certificates",
    "crypto-policies",
    "fonts",
    "gai.conf",
    "group",
    "host.conf",
    "hosts",
    "java",
    "ld.so.cache",
    "ld-musl",
    "localtime",
    "mime.types",
    "nsswitch.conf",
    "os-release",
    "passwd",
    "perl",
    "protocols",
    "python3",
    "resolv.conf",
    "services",
    "terminfo",
    "timezone",
];
/// Their neighbours hold private keys.
const CERTIFICATES: &[&str] = &[
    "/etc/ssl/certs",
    "/etc/ssl/cert.pem",
    "/etc/ssl/openssl.cnf",
    "/etc/pki/ca-trust",
    "/etc/pki/tls/certs",
    "/etc/pki/tls/cert.pem",
    "/etc/pki/tls/openssl.cnf",
];

const NO_BUBBLEWRAP: &str = "sandbox = true needs bubblewrap, and there is no bwrap on the PATH. Install the system's \
                             package, as with `apt-get install bubblewrap` or `dnf install bubblewrap`";
const NO_NAMESPACES: &str = "It needs user namespaces. On Ubuntu, allow /usr/bin/bwrap in an AppArmor profile; elsewhere, see \
                             that sysctl user.max_user_namespaces is above 0; in Docker, add --security-opt seccomp=unconfined \
                             --security-opt apparmor=unconfined --security-opt systempaths=unconfined. Or set sandbox = false, \
                             and give every node the same data path";

#[derive(Clone)]
pub struct Sandbox {
    bwrap: PathBuf,
    /// What it may read, with no link in any path.
    readable: Vec<PathBuf>,
    /// The arguments that are the same every time.
    fixed: Arguments,
    /// What it may not read, even inside that.
    hidden: Vec<PathBuf>,
    pass_env: Vec<String>,
    pub has_network: bool,
}

#[derive(Clone, Default)]
struct Arguments(Vec<OsString>);

impl Arguments {
    fn add<const N: usize>(&mut self, option: &str, values: [&(impl AsRef<OsStr> + ?Sized); N]) {
        self.0.push(option.into());
        self.0.extend(values.map(OsString::from));
    }
}

impl Sandbox {
    /// Fails, with the remedy, unless such a sandbox can be built on this machine.
    pub fn new(
        read: &[PathBuf],
        hidden: Vec<PathBuf>,
        pass_env: Vec<String>,
        has_network: bool,
    ) -> Result<Self> {
        let bwrap = find_program("bwrap").context(NO_BUBBLEWRAP)?;
        let mut wanted = system_paths();
        for path in read {
            let checked = check_readable(path, &hidden)
                .with_context(|| format!("sandbox_read: {}", path.display()));
            wanted.push(checked?);
        }
        let mut fixed = Arguments(vec!["--unshare-all".into()]);
        fixed.0.extend(has_network.then(|| "--share-net".into()));
        fixed.add("--cap-drop", ["ALL"]);
        fixed.add("--proc", ["/proc"]);
        if onelane_platform::host::is_root() {
            // Root needs no capability to change the kernel's settings there.
            fixed.add("--remount-ro", ["/proc"]);
        }
        fixed.add("--dev", ["/dev"]);
        fixed.add("--tmpfs", ["/dev/shm"]);
        fixed.add("--tmpfs", ["/tmp"]);
        // Each is mounted at its real path, so that what is hidden in it has no second one.
        let named = BTreeSet::from_iter(
            wanted
                .into_iter()
                .filter_map(|path| Some((path.canonicalize().ok()?, path))),
        );
        let readable = outermost(named.iter().map(|(real, _)| real.clone()));
        for real in &readable {
            fixed.add("--ro-bind", [real, real]);
        }
        let links = named
            .iter()
            .filter(|(_, name)| !readable.iter().any(|real| name.starts_with(real)));
        let names = outermost(links.clone().map(|(_, name)| name.clone()));
        for (real, name) in links.filter(|(_, name)| names.contains(name)) {
            fixed.add("--symlink", [real, name]);
        }
        fixed.add(
            "--ro-bind-try",
            [&*own_program(false)?, OWN_PROGRAM.as_ref()],
        );
        let sandbox = Self {
            bwrap,
            readable,
            fixed,
            hidden,
            pass_env,
            has_network,
        };
        sandbox.try_out()?;
        Ok(sandbox)
    }

    fn try_out(&self) -> Result<()> {
        let line = self.around(None, None);
        let mut trial = Command::new(&line[0]);
        trial
            .args(&line[1..])
            .args(["/bin/sh", "-c", ":"])
            .env_clear()
            .stdin(Stdio::null());
        let trial = trial
            .output()
            .with_context(|| format!("cannot run {}", self.bwrap.display()))?;
        let said = String::from_utf8_lossy(&trial.stderr);
        ensure!(
            trial.status.success(),
            "bubblewrap cannot build a sandbox here ({}). {NO_NAMESPACES}",
            said.trim()
        );
        Ok(())
    }

    /// What goes before a program and its arguments.
    pub(super) fn around(
        &self,
        workspace: Option<&Path>,
        exchange: Option<&Path>,
    ) -> Vec<OsString> {
        let mut line = Arguments([&[self.bwrap.clone().into()], &self.fixed.0[..]].concat());
        // A secret may have been replaced, or its link turned elsewhere, since the node started.
        for path in outermost(self.hidden.iter().flat_map(|path| path.canonicalize())) {
            match self.readable.iter().any(|real| path.starts_with(real)) {
                true if path.is_dir() => {
                    line.add("--tmpfs", [&path]);
                    line.add("--remount-ro", [&path]);
                }
                true => line.add("--ro-bind", [Path::new("/dev/null"), &path]),
                false => {}
            }
        }
        line.add("--dir", [WORKSPACE]);
        for (here, there) in [(workspace, WORKSPACE), (exchange, EXCHANGE)] {
            here.into_iter()
                .for_each(|here| line.add("--bind", [here, there.as_ref()]));
        }
        line.add("--remount-ro", ["/dev"]);
        line.add("--remount-ro", ["/"]);
        line.add("--chdir", [WORKSPACE, "--"]);
        line.0
    }

    /// What it has besides the attempt's variables and the handler's `env`.
    pub(super) fn environment(&self) -> impl Iterator<Item = (OsString, OsString)> {
        let is_passed = |name: &str| {
            matches!(name, "LANG" | "LANGUAGE")
                || name.starts_with("LC_")
                || self.pass_env.iter().any(|passed| passed == name)
        };
        let passed =
            std::env::vars_os().filter(move |(name, _)| name.to_str().is_some_and(is_passed));
        let mut path = std::env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
        path.extend([":", OWN_PROGRAM.trim_end_matches("/onelane")].map(OsStr::new));
        passed.chain([("HOME".into(), WORKSPACE.into()), ("PATH".into(), path)])
    }
}

/// Where a handler finds the node's own program.
pub fn own_program(is_sandboxed: bool) -> Result<PathBuf> {
    match is_sandboxed {
        true => Ok(OWN_PROGRAM.into()),
        false => std::env::current_exe().context("cannot find the node's own program"),
    }
}

/// Not all of them exist.
fn system_paths() -> Vec<PathBuf> {
    let etc = std::fs::read_dir("/etc").into_iter().flatten().flatten();
    let is_needed =
        |name: &str| ETC.iter().any(|start| name.starts_with(start)) && !name.ends_with('-');
    let etc = etc.filter(|entry| entry.file_name().to_str().is_some_and(is_needed));
    let fixed = SYSTEM.iter().chain(CERTIFICATES).map(PathBuf::from);
    fixed.chain(etc.map(|entry| entry.path())).collect()
}

fn check_readable(path: &Path, hidden: &[PathBuf]) -> Result<PathBuf> {
    let (real, name) = (path.canonicalize()?, std::path::absolute(path)?);
    if hidden
        .iter()
        .flat_map(|path| path.canonicalize())
        .any(|hidden| real.starts_with(hidden))
    {
        bail!("no sandbox may read the node's data, configuration or secrets");
    }
    for path in [&real, &name] {
        let covers = ["/tmp", "/dev", EXCHANGE]
            .iter()
            .any(|own| Path::new(own).starts_with(path));
        ensure!(
            !covers,
            "the sandbox has one of its own; name the directories in it that are needed"
        );
        let is_covered = [WORKSPACE, EXCHANGE, "/proc"]
            .iter()
            .any(|own| path.starts_with(own));
        ensure!(
            !is_covered,
            "the sandbox has something else at that path; move it"
        );
    }
    let has_detour = name
        .components()
        .any(|part| part == std::path::Component::ParentDir);
    Ok(if has_detour { real } else { name })
}

/// Those that are inside none of the others.
fn outermost(paths: impl Iterator<Item = PathBuf>) -> Vec<PathBuf> {
    let mut sorted = Vec::from_iter(BTreeSet::from_iter(paths));
    sorted.dedup_by(|later, kept| later.starts_with(kept));
    sorted
}
