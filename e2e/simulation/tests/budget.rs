//! How long a large request waits for memory, on a paused clock.

use std::time::Duration;

use understudy_node::service::budget::Budget;

#[tokio::test(start_paused = true)]
async fn a_request_waits_up_to_a_minute_in_a_queue_that_moves_and_five_seconds_in_one_that_does_not() {
    let served = async |budget: Budget, seconds_each| {
        let request = async |_| {
            let _share = budget.wait_for(1 << 20).await.ok()?;
            tokio::time::sleep(Duration::from_secs(seconds_each)).await;
            Some(())
        };
        futures::future::join_all((0..30).map(request)).await.into_iter().flatten().count()
    };
    assert_eq!(served(Budget::new(1 << 20), 1).await, 30);
    assert!((15..=16).contains(&served(Budget::new(1 << 20), 4).await));
    assert_eq!(served(Budget::new(1 << 20), 6).await, 1);
    assert_eq!(served(Budget::for_peers(1 << 20), 2).await, 3);
}
