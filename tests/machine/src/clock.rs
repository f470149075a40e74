//! One machine's clocks, as functions of true time.

use std::time::{Duration, SystemTime};

/// Any date would do, as long as it is the same in every run.
const WALL_ORIGIN_SECONDS: i64 = 1_700_000_000;
const MILLION: u128 = 1_000_000;

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    /// The true time and this clock's reading when its rate last changed.
    true_ns: u64,
    reading_ns: u64,
    /// How far it moves in a million true nanoseconds.
    rate_ppm: u64,
    pub wall_offset_seconds: i64,
}

impl Clock {
    pub const TRUE: Self =
        Self { true_ns: 0, reading_ns: 0, rate_ppm: MILLION as u64, wall_offset_seconds: 0 };

    pub fn reading_ns(&self, true_ns: u64) -> u64 {
        let elapsed_ns = true_ns - self.true_ns;
        if self.rate_ppm == MILLION as u64 {
            return self.reading_ns + elapsed_ns;
        }
        self.reading_ns + (u128::from(elapsed_ns) * u128::from(self.rate_ppm) / MILLION) as u64
    }

    /// The true time in which this clock moves by at least `span_ns`.
    pub fn true_span_ns(&self, span_ns: u64) -> u64 {
        let span = (u128::from(span_ns) * MILLION).div_ceil(self.rate_ppm.into());
        span.try_into().unwrap_or(u64::MAX)
    }

    pub fn with_rate(self, true_ns: u64, rate: f64) -> Self {
        let rate_ppm = (rate * MILLION as f64) as u64;
        assert!(rate_ppm > 0, "a clock must move");
        Self { true_ns, reading_ns: self.reading_ns(true_ns), rate_ppm, ..self }
    }

    pub fn wall(&self, true_ns: u64) -> SystemTime {
        let origin =
            Duration::from_secs((WALL_ORIGIN_SECONDS + self.wall_offset_seconds).max(0) as u64);
        SystemTime::UNIX_EPOCH + origin + Duration::from_nanos(self.reading_ns(true_ns))
    }
}
