//! `time/*`: stopping and moving the switch's clock.

use std::time::Duration;

use runtime::unixctl::Commands;
use switch::SharedSwitch;

use crate::main_loop::MainLoop;

const MAX_STEPS: u32 = 100_000;

pub fn register(commands: &Commands, switch: &SharedSwitch, main_loop: &MainLoop) {
    let clock = switch.borrow().clock().clone();
    commands.add("time/stop", "", 0..=0, move |_| {
        clock.stop();
        Ok(())
    });
    let (switch, main_loop) = (switch.clone(), main_loop.clone());
    commands.add_async("time/warp", "[large_msecs] msecs", 1..=2, move |args| {
        warp(switch.clone(), main_loop.clone(), args)
    });
}

/// Moves the clock by the first argument, in steps of the last, and lets each step take effect.
async fn warp(
    switch: SharedSwitch,
    main_loop: MainLoop,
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
        main_loop
            .clone()
            .call(move |vswitch| {
                vswitch.applier.bridges.agents().for_each(|(_, agent)| agent.warp(by));
                Ok(())
            })
            .await?;
        left = left.saturating_sub(step);
        switch::sync(&switch).await;
        main_loop.write_status().await;
    }
    Ok("warped")
}
