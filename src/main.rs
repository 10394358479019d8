//! The `onelane` command.

/// A message's memory is allocated on one thread and freed on another, which glibc is slow at.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    onelane::internal::main()
}
