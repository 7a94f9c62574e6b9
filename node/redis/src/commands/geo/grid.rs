//! Places on the Earth, and their scores in a sorted set.
//!
//! At each *level* the map is a grid of 2^level by 2^level cells. A score is the cell of level 26, with the bits of its
//! column and row taken in turn. So each cell of any level is one range of scores.

use std::ops::Range;

pub const FINEST: u32 = 26;
const MOST_LONGITUDE: f64 = 180.0;
/// The map ends where Web Mercator does.
const MOST_LATITUDE: f64 = 85.051_128_78;
/// In metres, as Redis has it.
pub const EARTH_RADIUS: f64 = 6_372_797.560_856;

/// In degrees.
#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Point {
    pub fn is_on_map(self) -> bool {
        self.longitude.abs() <= MOST_LONGITUDE && self.latitude.abs() <= MOST_LATITUDE
    }

    /// The middle of the score's cell. Any score stands for some point.
    pub fn of_score(score: f64) -> Self {
        let every_other =
            |bits: u64| (0..32).fold(0, |it, place| it | ((bits >> (2 * place)) as u32 & 1) << place);
        let cell =
            Cell { column: every_other(score as u64 >> 1), row: every_other(score as u64), level: FINEST };
        let [low, high] = cell.corners();
        Self {
            longitude: ((low.longitude + high.longitude) / 2.0).clamp(-MOST_LONGITUDE, MOST_LONGITUDE),
            latitude: ((low.latitude + high.latitude) / 2.0).clamp(-MOST_LATITUDE, MOST_LATITUDE),
        }
    }

    pub fn score(self) -> u64 {
        self.cell(FINEST).bits()
    }

    pub fn cell(self, level: u32) -> Cell {
        self.cell_up_to(MOST_LATITUDE, level)
    }

    fn cell_up_to(self, most_latitude: f64, level: u32) -> Cell {
        let place =
            |degrees: f64, most: f64| ((degrees + most) / (2.0 * most) * f64::from(1 << level)) as u32;
        Cell {
            column: place(self.longitude, MOST_LONGITUDE),
            row: place(self.latitude, most_latitude),
            level,
        }
    }

    /// The usual geohash, whose map reaches the poles. A score has too few bits for the eleventh letter.
    pub fn geohash(self) -> String {
        const LETTERS: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = self.cell_up_to(90.0, FINEST).bits();
        let letter = |count: u32| char::from(LETTERS[(bits >> (2 * FINEST - 5 * count)) as usize % 32]);
        (1..=10).map(letter).chain(['0']).collect()
    }

    /// In metres, by the haversine formula.
    pub fn distance_to(self, other: Self) -> f64 {
        let (from, to) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS * (to - from).abs();
        }
        let along = ((to - from) / 2.0).sin();
        let haversine = along * along + from.cos() * to.cos() * across * across;
        // Between opposite points, rounding can take it past 1.
        2.0 * EARTH_RADIUS * haversine.sqrt().min(1.0).asin()
    }
}

impl Cell {
    fn bits(self) -> u64 {
        let spread =
            |bits: u32| (0..32).fold(0, |it, place| it | u64::from(bits >> place & 1) << (2 * place));
        spread(self.column) << 1 | spread(self.row)
    }

    pub fn scores(self) -> Range<f64> {
        let shift = 2 * (FINEST - self.level);
        (self.bits() << shift) as f64..((self.bits() + 1) << shift) as f64
    }

    /// The south-western and the north-eastern.
    pub fn corners(self) -> [Point; 2] {
        let degrees = |place: f64, most: f64| -most + place / f64::from(1 << self.level) * (2.0 * most);
        [0.0, 1.0].map(|step| Point {
            longitude: degrees(f64::from(self.column) + step, MOST_LONGITUDE),
            latitude: degrees(f64::from(self.row) + step, MOST_LATITUDE),
        })
    }

    /// The cell so many steps to the east and to the north. The grid wraps round.
    pub fn moved(self, (east, north): (i32, i32)) -> Self {
        let moved = |place: u32, steps| match steps {
            0 => place,
            _ => place.wrapping_add_signed(steps) % (1 << self.level),
        };
        Self { column: moved(self.column, east), row: moved(self.row, north), ..self }
    }
}
