//! The values of one figure over several runs, and their order statistics.

/// Every statistic of an empty sample is NaN, and so meets no target.
pub struct Sample(Vec<f64>);

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Sample {
    pub fn runs(&self) -> usize {
        self.0.len()
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    pub fn lowest(&self) -> f64 {
        self.quantile(0.0)
    }

    pub fn highest(&self) -> f64 {
        self.quantile(1.0)
    }

    /// Interpolates between the two nearest values.
    pub fn quantile(&self, share: f64) -> f64 {
        let Some(last) = self.0.len().checked_sub(1) else { return f64::NAN };
        let rank = share * last as f64;
        let (below, above) = (self.0[rank.floor() as usize], self.0[rank.ceil() as usize]);
        below + (above - below) * rank.fract()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quartiles_lie_between_the_nearest_values() {
        let sample = Sample::from_iter([70.0, 10.0, 30.0, 20.0, 60.0, 50.0, 40.0]);
        assert_eq!([0.0, 0.25, 0.5, 0.75, 1.0].map(|share| sample.quantile(share)), [10.0, 25.0, 40.0, 55.0, 70.0]);
        assert!(Sample::from_iter([]).median().is_nan());
    }
}
