//! The `pagemate` command.

fn main() -> std::process::ExitCode {
    pagemate_cli::main()
}
