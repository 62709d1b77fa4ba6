//! Which key a request is for.

/// YCSB's constant.
const SKEW: f64 = 0.99;
/// Beyond this many terms an integral stands in for the sum.
const SUMMED_TERMS: u64 = 10_000;
/// A prime above any number of keys, so multiplying by it shuffles them, and popular keys are not neighbours.
const SHUFFLE: u64 = 2_654_435_761;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Sequential,
    Uniform,
    /// A few keys get most of the requests.
    Zipfian,
}

pub(super) struct Chooser {
    order: Order,
    keys: u64,
    total_weight: f64,
    eta: f64,
}

impl Chooser {
    pub fn new(order: Order, keys: u64) -> Self {
        let total_weight = weight_of_first(keys);
        let eta = (1.0 - (2.0 / keys as f64).powf(1.0 - SKEW)) / (1.0 - weight_of_first(2) / total_weight);
        Self { order, keys, total_weight, eta }
    }

    /// `turn` counts the keys that were chosen before.
    pub fn choose(&self, turn: u64, random: &mut fastrand::Rng) -> u64 {
        match self.order {
            Order::Sequential => turn % self.keys,
            Order::Uniform => random.u64(..self.keys),
            Order::Zipfian => self.zipfian_rank(random.f64()) * SHUFFLE % self.keys,
        }
    }

    /// The method of Gray and others, "Quickly generating billion-record synthetic databases", as in YCSB.
    fn zipfian_rank(&self, uniform: f64) -> u64 {
        match uniform * self.total_weight {
            weight if weight < 1.0 => 0,
            weight if weight < 1.0 + 0.5_f64.powf(SKEW) => 1,
            _ => (self.keys as f64 * (self.eta * (uniform - 1.0) + 1.0).powf(1.0 / (1.0 - SKEW))) as u64,
        }
    }
}

fn weight_of_first(ranks: u64) -> f64 {
    let summed = ranks.min(SUMMED_TERMS);
    let integral = |rank: u64| (rank as f64 + 0.5).powf(1.0 - SKEW) / (1.0 - SKEW);
    (1..=summed).map(|rank| (rank as f64).powf(-SKEW)).sum::<f64>() + integral(ranks) - integral(summed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipfian_keys_are_as_popular_as_the_law_says() {
        let (keys, draws) = (100_000, 200_000);
        let (chooser, mut random) = (Chooser::new(Order::Zipfian, keys), fastrand::Rng::with_seed(1));
        let mut counts = vec![0_u32; keys as usize];
        (0..draws).for_each(|turn| counts[chooser.choose(turn, &mut random) as usize] += 1);

        let weight = |ranks: u64| (1..=ranks).map(|rank| (rank as f64).powf(-SKEW)).sum::<f64>();
        for top in [1, 100, 10_000] {
            let drawn: u32 = (0..top).map(|rank| counts[(rank * SHUFFLE % keys) as usize]).sum();
            let (share, expected) = (f64::from(drawn) / draws as f64, weight(top) / weight(keys));
            assert!((share - expected).abs() < 0.02, "the top {top} got {share}, not {expected}");
        }
    }
}
