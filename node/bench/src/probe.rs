//! Measures staleness and the round trip, on two keys of the second home that the first home's site reads.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Result;
use gmu_engine::Freshness;
use hdrhistogram::Histogram;
use tokio::time::sleep;

use crate::drivers::{Phase, Signal, histogram};
use crate::row::Row;
use crate::site::Site;

/// The two intervals share no factor, so that reads fall anywhere between writes.
const WRITE_EVERY: Duration = Duration::from_millis(23);
const READ_EVERY: Duration = Duration::from_millis(37);
const IDLE_SAMPLES: usize = 100;

pub struct Probe {
    reader: Site,
    writer: Site,
    changing: [String; 1],
    still: [String; 1],
}

/// In nanoseconds.
pub struct Probed {
    /// For how long a read's value had been overwritten when the read began.
    pub staleness: Histogram<u64>,
    pub round_trips: Histogram<u64>,
}

impl Probe {
    pub async fn new(reader: &Site, mut writer: Site, home: &str) -> Result<Self> {
        let (changing, still, zero) =
            ([format!("{home}probe/changing")], [format!("{home}probe/still")], Row::new(&[0], 8));
        writer.write(changing.iter().chain(&still).map(|key| (key, Some(&zero)))).await?;
        Ok(Self {
            reader: reader.fork(std::slice::from_ref(&writer))?,
            writer: writer.fork(&[])?,
            changing,
            still,
        })
    }

    pub async fn idle_round_trips(&mut self) -> Result<Histogram<u64>> {
        let mut round_trips = histogram();
        for _ in 0..IDLE_SAMPLES {
            round_trips.saturating_record(round_trip(&mut self.reader, &self.still).await?);
        }
        Ok(round_trips)
    }

    pub async fn run(self, freshness: Freshness, signal: Signal) -> Result<Probed> {
        let Self { mut reader, mut writer, changing, still } = self;
        let mut probed = Probed { staleness: histogram(), round_trips: histogram() };
        // When each value was overwritten.
        let overwritten = Mutex::new(Vec::new());
        let write = async {
            for value in (1..).take_while(|_| !signal.has_reached(Phase::Over)) {
                writer.write([(&changing[0], Some(&Row::new(&[value], 8)))].into_iter()).await?;
                overwritten.lock().expect("no holder panics").push(Instant::now());
                sleep(WRITE_EVERY).await;
            }
            anyhow::Ok(())
        };
        let read = async {
            for turn in (0_u64..).take_while(|_| !signal.has_reached(Phase::Over)) {
                sleep(READ_EVERY).await;
                let began = Instant::now();
                let value = reader.read(&changing, freshness).await?.field(0);
                let since = overwritten.lock().expect("no holder panics").get(value as usize).copied();
                if signal.is_measuring() {
                    probed
                        .staleness
                        .saturating_record(since.map_or(0, |since| (began - since).as_nanos() as u64));
                }
                // Seldom, since its reply brings an invalidation and so makes the next read fresher.
                if signal.is_measuring() && turn % 4 == 0 {
                    probed.round_trips.saturating_record(round_trip(&mut reader, &still).await?);
                }
            }
            Ok(())
        };
        futures::try_join!(write, read)?;
        Ok(probed)
    }
}

async fn round_trip(site: &mut Site, key: &[String]) -> Result<u64> {
    let began = Instant::now();
    site.ask_replica(key).await.map(|()| began.elapsed().as_nanos() as u64)
}
