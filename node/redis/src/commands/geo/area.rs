//! The area of a search, and the cells that cover it.

use super::grid::{Cell, EARTH_RADIUS, FINEST, Point};

/// The length of half the equator on the map, in metres.
const HALF_MAP: f64 = 20_037_726.37;
/// A cell and its neighbours, as steps to the east and north. An unsorted reply has this order, as in Redis.
const AROUND: [(i32, i32); 9] =
    [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// In metres.
#[derive(Clone, Copy)]
pub enum Shape {
    Circle { radius: f64 },
    Box { width: f64, height: f64 },
}

pub struct Area {
    pub centre: Point,
    pub shape: Shape,
}

impl Area {
    /// A point's distance from the centre, if it lies inside.
    pub fn distance_within(&self, point: Point) -> Option<f64> {
        let distance = self.centre.distance_to(point);
        let is_inside = match self.shape {
            Shape::Circle { radius } => distance <= radius,
            Shape::Box { width, height } => {
                let corner = Point { longitude: self.centre.longitude, ..point };
                corner.distance_to(self.centre) <= height / 2.0 && point.distance_to(corner) <= width / 2.0
            }
        };
        is_inside.then_some(distance)
    }

    /// The centre's cell at a level that suits the area's size, and those of its neighbours that the area reaches.
    pub fn cells(&self) -> Vec<Cell> {
        let ([low, high], mut level) = (self.bounds(), self.level());
        let corners = |steps| self.centre.cell(level).moved(steps).corners();
        let falls_short = corners((0, 1))[1].latitude < high.latitude
            || corners((0, -1))[0].latitude > low.latitude
            || corners((1, 0))[1].longitude < high.longitude
            || corners((-1, 0))[0].longitude > low.longitude;
        if falls_short && level > 1 {
            level -= 1;
        }
        let middle = self.centre.cell(level);
        let [own_low, own_high] = middle.corners();
        let is_out_of_reach = |(east, north): (i32, i32)| {
            east < 0 && own_low.longitude < low.longitude
                || east > 0 && own_high.longitude > high.longitude
                || north < 0 && own_low.latitude < low.latitude
                || north > 0 && own_high.latitude > high.latitude
        };
        let mut cells = Vec::new();
        for steps in AROUND.into_iter().filter(|&steps| level == 1 || !is_out_of_reach(steps)) {
            if !cells.contains(&middle.moved(steps)) {
                cells.push(middle.moved(steps));
            }
        }
        cells
    }

    fn level(&self) -> u32 {
        let reach = match self.shape {
            Shape::Circle { radius } => radius,
            Shape::Box { width, height } => (width / 2.0).hypot(height / 2.0),
        };
        let doublings = std::iter::successors(Some(reach), |reach| Some(reach * 2.0));
        let doublings =
            doublings.take(2 * FINEST as usize).take_while(|&reach| reach < HALF_MAP).count() as u32;
        // Cells are narrower near the poles.
        let coarser =
            [66.0, 80.0].iter().filter(|&&degrees| self.centre.latitude.abs() > degrees).count() as u32;
        doublings.saturating_sub(1 + coarser).clamp(1, FINEST)
    }

    /// The south-western and north-eastern corners of a rectangle around it. They may lie off the map.
    fn bounds(&self) -> [Point; 2] {
        let (across, along) = match self.shape {
            Shape::Circle { radius } => (radius, radius),
            Shape::Box { width, height } => (width / 2.0, height / 2.0),
        };
        let Point { longitude, latitude } = self.centre;
        let north = (along / EARTH_RADIUS).to_degrees();
        // The edge that is nearer to a pole spans more degrees.
        let east = (across / EARTH_RADIUS / (latitude.abs() + north).to_radians().cos()).to_degrees();
        [-1.0, 1.0]
            .map(|sign| Point { longitude: longitude + sign * east, latitude: latitude + sign * north })
    }
}
