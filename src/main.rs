//! The `hashring` command.

fn main() -> std::process::ExitCode {
    hashring_operator::main()
}
