//! Times in the library's API are the standard library's, so that the API names no other crate.

use std::time::SystemTime;

pub(crate) fn system_time(time: jiff::Timestamp) -> SystemTime {
    let distance = time.as_duration().unsigned_abs();
    if time < jiff::Timestamp::UNIX_EPOCH {
        SystemTime::UNIX_EPOCH - distance
    } else {
        SystemTime::UNIX_EPOCH + distance
    }
}
