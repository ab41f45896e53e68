//! `time/*`: stopping and moving the switch's clock.

use std::time::Duration;

use runtime::unixctl::Commands;
use switch::SharedSwitch;

use super::{Order, Orders};

const MAX_STEPS: u32 = 100_000;

pub fn register(commands: &Commands, switch: &SharedSwitch, orders: &Orders) {
    let clock = switch.borrow().clock().clone();
    commands.add("time/stop", "", 0..=0, move |_| {
        clock.stop();
        Ok(())
    });
    let (switch, orders) = (switch.clone(), orders.clone());
    commands.add_async("time/warp", "[large_msecs] msecs", 1..=2, move |args| {
        warp(switch.clone(), orders.clone(), args)
    });
}

/// Moves the clock by the first argument, in steps of the last, and lets each step take effect.
async fn warp(
    switch: SharedSwitch,
    orders: Orders,
    args: Vec<String>,
) -> Result<&'static str, String> {
    let millis = |text: &String| {
        text.parse::<u32>().ok().filter(|millis| *millis > 0).ok_or("invalid MSECS")
    };
    let (mut left, step) = (millis(&args[0])?, millis(&args[args.len() - 1])?);
    if left / step > MAX_STEPS {
        return Err(format!("a warp takes at most {MAX_STEPS} steps"));
    }
    switch::sync(&switch).await;
    while left > 0 {
        let by = Duration::from_millis(step.min(left).into());
        switch.borrow().clock().warp(by);
        orders
            .clone()
            .call(move |vswitch| {
                vswitch.warp_connections(by);
                Ok(())
            })
            .await?;
        left = left.saturating_sub(step);
        switch::sync(&switch).await;
        orders.give(Order::Report).await;
    }
    Ok("warped")
}
