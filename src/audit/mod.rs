//! The audit log: a line of JSON for each write, change of users or members, login and denial.
//!
//! Writes are recorded as they are applied, so every member records all of them, even those whose
//! client has gone. Logins and the denials of other requests are recorded by the member that
//! served them. No line holds a value, a password or a token.
//!
//! A thread of its own writes the file, and nothing waits for it. If it falls too far behind, lines
//! are dropped, and a later line says how many.

mod line;
mod writer;

pub use self::line::Attempt;
pub use self::writer::AuditLog;
