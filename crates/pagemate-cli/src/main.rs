//! The `pagemate` command.

#[global_allocator]
static ALLOCATOR: pagemate_cli::room::Allocator = pagemate_cli::room::Allocator;

fn main() -> std::process::ExitCode {
    pagemate_cli::main()
}
