//! The `onelane` command.

fn main() -> std::process::ExitCode {
    onelane::internal::main()
}
