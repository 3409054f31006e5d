//! A tracefs instance of our own: a buffer and settings that no other user of tracing shares.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::{output, size};

const MOUNTS: [&str; 2] = ["/sys/kernel/tracing", "/sys/kernel/debug/tracing"];
/// An instance's name is this and the number of its process.
const NAME: &str = "pagemate-";

const PAGE_EVENTS: [&str; 2] = ["mm_page_alloc", "mm_page_free"];
const OBJECT_EVENTS: [&str; 4] = ["kmalloc", "kfree", "kmem_cache_alloc", "kmem_cache_free"];
/// Linux 6.1 merged these into the others.
const OLD_OBJECT_EVENTS: [&str; 2] = ["kmalloc_node", "kmem_cache_alloc_node"];

/// An instance starts with whatever options the top level has. Not every kernel knows all these.
const OPTIONS: &str = "noraw nohex nobin nofields nolatency-format nostacktrace nouserstacktrace \
                       noirq-info context-info overwrite nodisable_on_free nomarkers";

/// The counts in a CPU's `stats` of events that never reached the reader.
const LOSSES: [&str; 3] = ["overrun", "commit overrun", "dropped events"];

/// The most that the kernel gives in one read. With this much room it never splits a line.
const READ_BYTES: usize = 64 << 10;

/// What to record, and where the kernel offers it.
#[derive(Clone, Copy, Debug)]
pub struct Settings<'s> {
    /// Where tracefs is mounted; `None` for the usual places.
    pub tracefs: Option<&'s Path>,
    /// Whether to record the heap's events too.
    pub objects: bool,
    /// The size of each CPU's buffer.
    pub buffer_bytes: u64,
}

/// An instance, which is removed when this is dropped.
#[derive(Debug)]
pub(super) struct Instance {
    // Dropped first: the kernel does not remove an instance whose pipe is open.
    pipe: File,
    folder: Folder,
}

#[derive(Debug)]
struct Folder(PathBuf);

impl Instance {
    /// Makes an instance with its events chosen, and its recording stopped.
    pub(super) fn create(settings: &Settings<'_>) -> Result<Self> {
        let root = find_tracefs(settings.tracefs)?;
        let events = events(root, settings.objects)?;
        let instances = root.join("instances");
        remove_abandoned(&instances);
        let path = instances.join(format!("{NAME}{}", std::process::id()));
        fs::create_dir(&path).map_err(|error| refused("make", &path, &error))?;
        let folder = Folder(path);

        folder.set("tracing_on", "0")?;
        for option in OPTIONS.split(' ') {
            let _ = folder.set("trace_options", option);
        }
        if settings.objects {
            // Hashed pointers have 32 bits, and would collide.
            let _ = folder.set("trace_options", "nohash-ptr");
        }
        // The default clock differs between CPUs, which could put a free before its allocation.
        let _ = folder.set("trace_clock", "mono");
        let kibibytes = settings.buffer_bytes.div_ceil(1024).to_string();
        folder.set("buffer_size_kb", &kibibytes).map_err(|error| {
            let size = size::human(settings.buffer_bytes);
            error.with_advice(&format!("Give --buffer less than {size}."))
        })?;
        for event in events {
            folder.set("set_event", &format!("kmem:{event}"))?;
        }

        // Files are opened as a shell opens them, so a plain folder can stand in for tracefs.
        let path = folder.0.join("trace_pipe");
        let mut options = OpenOptions::new();
        let pipe = options
            .read(true)
            .custom_flags(libc::O_NONBLOCK | libc::O_CREAT);
        let pipe = pipe
            .open(&path)
            .map_err(|error| refused("open", &path, &error))?;
        Ok(Self { pipe, folder })
    }

    pub(super) fn start(&self) -> Result<()> {
        self.folder.set("tracing_on", "1")
    }

    pub(super) fn stop(&self) -> Result<()> {
        self.folder.set("tracing_on", "0")
    }

    /// Reads the events that are waiting into `text`, and returns their length.
    pub(super) fn read(&mut self, text: &mut [u8]) -> Result<usize> {
        let mut length = 0;
        while text.len() - length >= READ_BYTES {
            match self.pipe.read(&mut text[length..]) {
                Ok(0) => break,
                Ok(count) => length += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(refused("read the events of", &self.folder.0, &error)),
            }
        }
        Ok(length)
    }

    pub(super) fn lost_events(&self) -> u64 {
        let cpus = fs::read_dir(self.folder.0.join("per_cpu")).into_iter();
        let stats = |cpu: fs::DirEntry| fs::read_to_string(cpu.path().join("stats")).ok();
        let loss = |line: &str| {
            let (_, count) = line.split_once(':').filter(|it| LOSSES.contains(&it.0))?;
            count.trim().parse::<u64>().ok()
        };
        let all: String = cpus.flatten().flatten().filter_map(stats).collect();
        all.lines().filter_map(loss).fold(0, u64::saturating_add)
    }
}

impl Folder {
    /// Appends, since truncating `set_event` would turn the earlier events off.
    fn set(&self, file: &str, value: &str) -> Result<()> {
        let path = self.0.join(file);
        let file = OpenOptions::new().append(true).create(true).open(&path);
        file.and_then(|mut file| file.write_all(format!("{value}\n").as_bytes()))
            .map_err(|error| refused(&format!("write {value} to"), &path, &error))
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Err(error) = remove(&self.0) {
            let path = self.0.display();
            output::warn(format_args!(
                "cannot remove the tracefs instance: {error}; do it with `sudo rmdir {path}`"
            ));
        }
    }
}

/// The kernel removes an instance's files with it. A plain folder has to be emptied.
fn remove(instance: &Path) -> io::Result<()> {
    match fs::remove_dir(instance) {
        Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => fs::remove_dir_all(instance),
        result => result,
    }
}

/// A recorder that was killed leaves its instance, which goes on slowing the kernel. One that
/// runs unseen in another container is safe, since its pipe is open.
fn remove_abandoned(instances: &Path) {
    for entry in fs::read_dir(instances).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let owner = name.to_str().and_then(|name| name.strip_prefix(NAME));
        if let Some(owner) = owner.and_then(|owner| owner.parse::<u32>().ok())
            && (owner == std::process::id() || !Path::new(&format!("/proc/{owner}")).exists())
        {
            let _ = fs::remove_dir(entry.path());
        }
    }
}

fn find_tracefs(given: Option<&Path>) -> Result<&Path> {
    let places = given.map_or(MOUNTS.map(Path::new).to_vec(), |given| vec![given]);
    let mut denied = None;
    for &place in &places {
        match place.join("instances").try_exists() {
            Ok(true) => return Ok(place),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                denied = denied.or(Some(refused("look into", place, &error)));
            }
            Ok(false) | Err(_) => {}
        }
    }
    Err(denied.unwrap_or_else(|| {
        let place = places[0].display();
        Error::bad_input(format_args!(
            "tracefs is not mounted at {place}. Mount it:\n  sudo mount -t tracefs nodev {place}\n\
             That needs a kernel with CONFIG_FTRACE. In a container, record on the host."
        ))
    }))
}

/// The events to turn on.
fn events(root: &Path, objects: bool) -> Result<Vec<&'static str>> {
    let has = |event: &str| {
        let path = root.join("events/kmem").join(event);
        (path.try_exists()).map_err(|error| refused("look at", &path, &error))
    };
    let mut events = PAGE_EVENTS.to_vec();
    events.extend(OBJECT_EVENTS.iter().filter(|_| objects));
    for event in &events {
        if !has(event)? {
            return Err(Error::bad_input(format_args!(
                "{} has no event kmem:{event}: the kernel needs CONFIG_EVENT_TRACING, and must \
                 not be locked down for confidentiality",
                root.display()
            )));
        }
    }
    for event in OLD_OBJECT_EVENTS {
        if objects && has(event)? {
            events.push(event);
        }
    }
    Ok(events)
}

fn refused(action: &str, path: &Path, error: &io::Error) -> Error {
    let failure = Error::bad_input(format_args!("cannot {action} {}: {error}", path.display()));
    match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => failure.with_advice(
            "Tracing needs root, outside any container:\n  sudo pagemate record -- COMMAND",
        ),
        _ => failure,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lack_of_permission_is_told_with_its_cure() {
        for (code, advises) in [
            (libc::EACCES, true),
            (libc::EROFS, true),
            (libc::EIO, false),
        ] {
            let error = refused("make", Path::new("x"), &io::Error::from_raw_os_error(code));
            assert_eq!(error.to_string().contains("sudo pagemate"), advises);
        }
    }
}
